"""The choices that the command's flags share with the library. ``--help`` imports nothing else."""

METHOD_CHOICES = ("mra", "nnrcm", "trig")
CLOUD_CHOICES = ("auto", "screen", "keep")
OUTLIER_CHOICES = ("warn", "drop", "keep")
DEFAULT_QUALITY = 4  # "Acceptable", on the GHRSST specification's scale from 0 to 5.

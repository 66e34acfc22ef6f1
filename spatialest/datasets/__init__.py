"""Generated data (``make_*``) and public data sets (``fetch_*``)."""

from spatialest.datasets._fetch import fetch_airs, fetch_ghrsst, fetch_heaton, fetch_jason3
from spatialest.datasets._make import make_cloudy_sst, make_field, make_swaths

__all__ = [
    "fetch_airs",
    "fetch_ghrsst",
    "fetch_heaton",
    "fetch_jason3",
    "make_cloudy_sst",
    "make_field",
    "make_swaths",
]

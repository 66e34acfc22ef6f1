"""Sphinx's settings. Neither building the manual nor reading it needs a network."""

from docutils import nodes

from spatialest import __version__

project = "spatialest"
release = __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "**/.ipynb_checkpoints"]

# The tutorials are committed with their outputs, and the tests run them.
nb_execution_mode = "off"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist", "dollarmath"]

# A name in single backticks in a docstring links to its page, if it has one.
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator, _MetadataRequester, _SetOutputMixin, tuple",
    "exclude-members": (
        "set_fit_request, set_predict_request, set_score_request, set_split_request, "
        "set_transform_request, set_partial_fit_request"
    ),
}
napoleon_custom_sections = [("Attributes", "params_style")]
# Without this, fitted attributes lose their trailing underscore.
strip_signature_backslash = True
# Only dashes are typeset, so that quoted values can be copied.
smartquotes_action = "D"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"spatialest {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False

# Intersphinx would download each project's index in every build, so these links are written out.
SKLEARN = "https://scikit-learn.org/stable/modules/generated/sklearn.{}.html"
XARRAY = "https://docs.xarray.dev/en/stable/generated/xarray.{}.html"
OUTSIDE_TYPES = {
    "Bunch": SKLEARN.format("utils.Bunch"),
    "GridSearchCV": SKLEARN.format("model_selection.GridSearchCV"),
    "Pipeline": SKLEARN.format("pipeline.Pipeline"),
    "DataArray": XARRAY.format("DataArray"),
    "Dataset": XARRAY.format("Dataset"),
    "DataFrame": "https://pandas.pydata.org/docs/reference/api/pandas.DataFrame.html",
    "ndarray": "https://numpy.org/doc/stable/reference/generated/numpy.ndarray.html",
}


def link_short_name(app, environment, reference, text):
    """Return a link for a class that a docstring names without its module, or else None."""
    if reference.get("refdomain") != "py":
        return None
    name = reference["reftarget"].rpartition(".")[2]
    if name in OUTSIDE_TYPES:
        return nodes.reference("", "", text, refuri=OUTSIDE_TYPES[name], internal=False)
    if not name[:1].isupper():
        return None
    reference["refspecific"] = True
    return environment.domains["py"].resolve_xref(
        environment, reference["refdoc"], app.builder, "class", name, reference, text
    )


def setup(app):
    app.connect("missing-reference", link_short_name)

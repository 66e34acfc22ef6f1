"""Bring what an earlier format stored up to date."""

from spatialest.persistence._change import Change, Fields
from spatialest.persistence._format1 import CLASSES as _FORMAT_1

FORMAT_VERSION = 3
# The fields that a document of format 2 may leave out, with the values that they then have.
_FORMAT_2_DEFAULTS: dict[str, Fields] = {
    "mra.subtree": {"deferred_kernel": None},
    "nnrcm.roughness": {"min_share_of_all": 0.0, "tails": None},
}


# The changes of format 3, by the tags of format 2. One that needs a method's numerics is added by
# that method's package. A class that is gone gets the tag `RETIRED`, and only lends its fields to
# the change of the class that held it.
FORMAT_2_CHANGES: dict[str, Change] = {}
RETIRED = "retired"


def current_tag(version: int, name: str) -> str:
    """Return today's tag for what a document of this format calls ``name``."""
    if version == 1:
        return _FORMAT_1[_format_1_path(name)].tag
    if version == 2 and name in FORMAT_2_CHANGES:
        return FORMAT_2_CHANGES[name].tag
    return name


def current_fields(version: int, name: str, fields: Fields) -> Fields:
    """Return today's fields for an object that a document of this format calls ``name``."""
    if version == 1:
        return _FORMAT_1[_format_1_path(name)].apply(fields)
    if version == 2 and name in FORMAT_2_CHANGES:
        return FORMAT_2_CHANGES[name].apply(fields)
    return _FORMAT_2_DEFAULTS.get(name, {}) | fields


def _format_1_path(name: str) -> str:
    """Format 1 names an object by its path, but the outermost one by its class alone."""
    for path in _FORMAT_1:
        if name in (path, path.rpartition(".")[2]):
            return path
    raise KeyError(name)

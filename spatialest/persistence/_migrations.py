"""Bring what an earlier format stored up to date."""

from spatialest.persistence._change import Fields
from spatialest.persistence._format1 import CLASSES as _FORMAT_1

FORMAT_VERSION = 2
# The fields that a document of format 2 may leave out, with the values that they then have.
_FORMAT_2_DEFAULTS: dict[str, Fields] = {
    "mra.subtree": {"deferred_kernel": None},
    "nnrcm.roughness": {"min_share_of_all": 0.0, "tails": None},
}


def current_tag(version: int, name: str) -> str:
    """Return today's tag for what a document of this format calls ``name``."""
    if version > 1:
        return name
    return _FORMAT_1[_format_1_path(name)].tag


def current_fields(version: int, name: str, fields: Fields) -> Fields:
    """Return today's fields for an object that a document of this format calls ``name``."""
    if version > 1:
        return _FORMAT_2_DEFAULTS.get(name, {}) | fields
    return _FORMAT_1[_format_1_path(name)].apply(fields)


def _format_1_path(name: str) -> str:
    """Format 1 names an object by its path, but the outermost one by its class alone."""
    for path in _FORMAT_1:
        if name in (path, path.rpartition(".")[2]):
            return path
    raise KeyError(name)

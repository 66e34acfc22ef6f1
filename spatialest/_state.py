"""A model as plain data: a JSON document and arrays. docs/saving.md describes the format.

Decoding builds the library's own classes without calling them, and imports nothing that the
document names.
"""

import datetime
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatialest._barriers import is_land
from spatialest._extras import require
from spatialest._version import __version__

FORMAT_VERSION = 1
_PACKAGE = "spatialest."
_CONTAINERS = {"tuple": tuple, "list": list}
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}


def _bit_generator(state: dict[str, Any]) -> Any:
    generator = _BIT_GENERATORS[state["bit_generator"]]()
    generator.state = state
    return generator


def _object_array(items: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _sparse(layout: str, shape: Any, *entries: Any) -> Any:
    matrix = {"csr": sparse.csr_array, "csc": sparse.csc_array}[layout](entries, shape=shape)
    matrix.check_format()
    return matrix


# Other libraries' values, each rebuilt from the parts that `_parts` lists.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "range": range,
    "scalar": lambda array: array[()],
    "objects": _object_array,
    "masked": lambda values, mask: np.ma.array(values, mask=mask),
    "sparse": _sparse,
    "kdtree": lambda points, size: KDTree(points, size, balanced_tree=False, compact_nodes=False),
    "frame": lambda columns, index, *data: pd.DataFrame(dict(enumerate(data)), index).set_axis(
        columns, axis=1
    ),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "dataarray": lambda values, coords, dims: require("xarray", "io").DataArray(
        values, coords, dims
    ),
    "cftime": lambda calendar, *fields: require("cftime", "io").datetime(
        *fields, calendar=calendar
    ),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "generator": lambda state: np.random.Generator(_bit_generator(state)),
    "randomstate": lambda state: np.random.RandomState(_bit_generator(state)),
    "land": lambda: is_land,
}


def _parts(value: Any) -> tuple[Any, ...] | None:
    library = type(value).__module__.split(".")[0]
    match value:
        case np.generic():
            return "scalar", np.array(value)
        case float():
            return "float", repr(value)
        case range():
            return "range", value.start, value.stop, value.step
        case np.ma.MaskedArray():
            return "masked", value.data, np.ma.getmaskarray(value)
        case np.ndarray():
            return "objects", value.ravel().tolist(), value.shape
        case sparse.csr_array() | sparse.csc_array():
            return "sparse", value.format, value.shape, value.data, value.indices, value.indptr
        case KDTree():
            return "kdtree", value.data, value.leafsize
        case pd.DataFrame():
            columns = (column.to_numpy() for _, column in value.items())
            return "frame", value.columns.to_numpy(), value.index.to_numpy(), *columns
        case pd.Series():
            return "series", value.to_numpy(), value.index.to_numpy(), value.name
        case datetime.date():
            return "datetime" if isinstance(value, datetime.datetime) else "date", value.isoformat()
        case np.random.Generator():
            return "generator", value.bit_generator.state
        case np.random.RandomState():
            return "randomstate", value.get_state(legacy=False)
    if library == "xarray" and hasattr(value, "values") and not hasattr(value, "data_vars"):
        return (
            "dataarray",
            value.values,
            {n: (c.dims, c.values) for n, c in value.coords.items()},
            value.dims,
        )
    if library == "cftime":
        return "cftime", value.calendar, *(getattr(value, field) for field in _DATE_FIELDS)
    return ("land",) if value is is_land else None


class _Encoder:
    """With ``foreign``, a list, what has no plain form goes there instead of being refused."""

    def __init__(self, foreign: list[Any] | None) -> None:
        self.arrays: list[Any] = []
        self.nodes: list[Any] = []
        self._foreign, self._seen = foreign, dict[int, tuple[Any, int]]()

    def __call__(self, value: Any) -> Any:
        if (
            value is None
            or type(value) in (bool, int, str)
            or (type(value) is float and np.isfinite(value))
        ):
            return value
        if id(value) not in self._seen:
            node = self._node(value)
            self._seen[id(value)] = (
                value,
                len(self.nodes),
            )  # Holding the value keeps its id its own.
            self.nodes.append(node)
        return [self._seen[id(value)][1]]

    def _node(self, value: Any) -> list[Any]:
        kind = type(value)
        if (
            isinstance(value, np.ndarray)
            and not value.dtype.hasobject
            and not np.ma.isMaskedArray(value)
        ):
            self.arrays.append(np.asarray(value))
            return ["array", len(self.arrays) - 1]
        if kind in _CONTAINERS.values():
            return [kind.__name__, *map(self, value)]
        if kind is dict:
            return ["dict", *([self(key), self(item)] for key, item in value.items())]
        if kind.__module__.startswith(_PACKAGE):
            return [
                "object",
                f"{kind.__module__}.{kind.__name__}".removeprefix(_PACKAGE),
                self.fields(value),
            ]
        if (parts := _parts(value)) is not None:
            return [parts[0], *map(self, parts[1:])]
        if self._foreign is None:
            raise TypeError(
                f"save stores data alone, but the model holds {value!r:.80}. Give barriers as a "
                "mask in place of a function, or use joblib.dump, which can refer to your own code."
            )
        self._foreign.append(value)
        return ["foreign", len(self._foreign) - 1]

    def fields(self, value: Any) -> dict[str, Any]:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        # Routing requests are scikit-learn's own objects, and concern fitting alone.
        skipped = [*getattr(value, "_caches", ()), *["_metadata_request"] * (self._foreign is None)]
        return {name: self(item) for name, item in fields.items() if name not in skipped}


def encode(model: Any, foreign: list[Any] | None = None) -> tuple[dict[str, Any], list[Any]]:
    """Return the document and its arrays."""
    encoder = _Encoder(foreign)
    fields = encoder.fields(model)
    header = {
        "format": FORMAT_VERSION,
        "written_by": __version__,
        "estimator": type(model).__name__,
    }
    return header | {"fields": fields, "nodes": encoder.nodes}, encoder.arrays


def _build(path: str, fields: dict[str, Any]) -> Any:
    module, _, name = (_PACKAGE + path).rpartition(".")
    kind = vars(sys.modules[module])[name]
    if not isinstance(kind, type) or kind.__module__ != module:
        raise KeyError(path)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [fields[field] for field in vars(kind)["_fields"]])
    value: Any = object.__new__(kind)
    value.__dict__.update(fields)
    return value


def require_known_format(document: dict[str, Any]) -> None:
    if document["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {document['format']} by spatialest "
            f"{document.get('written_by')}, which is newer than this one ({__version__}, format "
            f"{FORMAT_VERSION}). Upgrade spatialest."
        )


def decode(document: dict[str, Any], arrays: Any, foreign: Any = ()) -> dict[str, Any]:
    """Return the model's attributes."""
    require_known_format(document)
    built: list[Any] = []

    def get(entry: Any) -> Any:
        return built[entry[0]] if isinstance(entry, list) else entry

    for kind, *parts in document["nodes"]:
        if kind in ("array", "foreign"):
            built.append((arrays if kind == "array" else foreign)[parts[0]])
        elif kind in _CONTAINERS:
            built.append(_CONTAINERS[kind](map(get, parts)))
        elif kind == "dict":
            built.append({get(key): get(item) for key, item in parts})
        elif kind == "object":
            built.append(_build(parts[0], {name: get(item) for name, item in parts[1].items()}))
        else:
            built.append(_BUILDERS[kind](*map(get, parts)))
    return {name: get(item) for name, item in document["fields"].items()}

"""Store other libraries' values as arrays and scalars, so that no file depends on their pickles.

`parts_of` takes a value apart, and ``BUILDERS[kind](*parts)`` builds it again. The kinds and the
order of their parts belong to the saved format, and must never change.
"""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatialest._utils.extras import require

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
# A file names these classes by keys, and so can name no others.
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}
_SPARSE_CLASSES = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_KERNEL_NAMES = ("ConstantKernel", "Matern", "Product", "RBF", "Sum", "WhiteKernel")


def _build_scalar(array: np.ndarray) -> Any:
    return array[()]


def _build_object_array(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    # np.array would unpack any items that are sequences.
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _build_masked_array(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.ma.array(values, mask=mask)


def _build_sparse(layout: str, shape: Any, data: Any, indices: Any, indptr: Any) -> Any:
    matrix = _SPARSE_CLASSES[layout]((data, indices, indptr), shape=shape)
    matrix.check_format()  # SciPy's compiled code would follow a bad index out of bounds.
    return matrix


def _build_kd_tree(points: np.ndarray, leaf_size: int) -> KDTree:
    return KDTree(points, leafsize=leaf_size, balanced_tree=False, compact_nodes=False)


def _build_frame(labels: Any, index: Any, *columns: Any) -> pd.DataFrame:
    # Labels may repeat, so the columns are first keyed by their positions.
    frame = pd.DataFrame(dict(enumerate(columns)), index=index)
    return frame.set_axis(labels, axis=1)


def _build_series(values: Any, index: Any, name: Any) -> pd.Series:
    return pd.Series(values, index=index, name=name)


def _build_data_array(values: Any, coords: Any, dims: Any) -> Any:
    return require("xarray", "io").DataArray(values, coords=coords, dims=dims)


def _build_dataset(variables: dict[Any, Any]) -> Any:
    return require("xarray", "io").Dataset(variables)


def _build_cftime(calendar: str, *fields: int) -> Any:
    return require("cftime", "io").datetime(*fields, calendar=calendar)


def _build_bit_generator(state: dict[str, Any]) -> Any:
    bit_generator = _BIT_GENERATORS[state["bit_generator"]]()
    bit_generator.state = state
    return bit_generator


def _build_generator(state: dict[str, Any]) -> np.random.Generator:
    return np.random.Generator(_build_bit_generator(state))


def _build_random_state(state: dict[str, Any]) -> np.random.RandomState:
    return np.random.RandomState(_build_bit_generator(state))


def _build_kernel(name: str, parameters: dict[str, Any]) -> Any:
    from sklearn.gaussian_process import kernels  # It is slow to import, and seldom needed.

    classes = {known: getattr(kernels, known) for known in _KERNEL_NAMES}
    return classes[name](**parameters)


BUILDERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "range": range,
    "scalar": _build_scalar,
    "objects": _build_object_array,
    "masked": _build_masked_array,
    "sparse": _build_sparse,
    "kdtree": _build_kd_tree,
    "frame": _build_frame,
    "series": _build_series,
    "dataarray": _build_data_array,
    "dataset": _build_dataset,
    "cftime": _build_cftime,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "generator": _build_generator,
    "randomstate": _build_random_state,
    "sklearn_kernel": _build_kernel,
}


def _parts_of_optional(value: Any) -> tuple[Any, ...] | None:
    """Return `parts_of` a kernel, an xarray or a cftime date, without importing their modules."""
    kind = type(value)
    if kind.__module__ == "sklearn.gaussian_process.kernels" and kind.__name__ in _KERNEL_NAMES:
        return "sklearn_kernel", kind.__name__, value.get_params(deep=False)
    library = kind.__module__.split(".")[0]
    if library == "xarray" and hasattr(value, "data_vars"):
        return "dataset", dict(value.data_vars)
    if library == "xarray" and hasattr(value, "values"):
        coords = {name: (coord.dims, coord.values) for name, coord in value.coords.items()}
        return "dataarray", value.values, coords, value.dims
    if library == "cftime":
        fields = [getattr(value, name) for name in _DATE_FIELDS]
        return "cftime", value.calendar, *fields
    return None


def parts_of(value: Any) -> tuple[Any, ...] | None:
    """Return the value's kind and then its builder's arguments, or None for an unknown kind."""
    # A subclass must come before its base: float64 is a float, and a datetime is a date.
    match value:
        case np.generic():
            return "scalar", np.array(value)
        case float():  # NaN or infinite, which JSON cannot hold.
            return "float", repr(value)
        case range():
            return "range", value.start, value.stop, value.step
        case np.ma.MaskedArray():
            return "masked", value.data, np.ma.getmaskarray(value)
        case np.ndarray():  # Of objects, since the encoder keeps plain arrays as they are.
            return "objects", value.ravel().tolist(), value.shape
        case sparse.csr_array() | sparse.csc_array():
            return "sparse", value.format, value.shape, value.data, value.indices, value.indptr
        case KDTree():
            return "kdtree", value.data, value.leafsize
        case pd.DataFrame():
            columns = [column.to_numpy() for _, column in value.items()]
            return "frame", value.columns.to_numpy(), value.index.to_numpy(), *columns
        case pd.Series():
            return "series", value.to_numpy(), value.index.to_numpy(), value.name
        case datetime.datetime():
            return "datetime", value.isoformat()
        case datetime.date():
            return "date", value.isoformat()
        case np.random.Generator():
            return "generator", value.bit_generator.state
        case np.random.RandomState():
            return "randomstate", value.get_state(legacy=False)
    return _parts_of_optional(value)

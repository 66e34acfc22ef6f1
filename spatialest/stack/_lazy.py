"""Let xarray read a scratch file on demand, through the interface that it gives its backends.

xarray is optional, so this module is imported only when it is needed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class _MappedArray(BackendArray):
    def __init__(self, view: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: Any) -> None:
        self._view = view
        self.shape = shape
        self.dtype = dtype

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        """Return a copy of the entries, with each array of ``key`` applied to its own axis."""
        basic = tuple(slice(None) if isinstance(each, np.ndarray) else each for each in key)
        part = self._view().reshape(self.shape)[basic]
        on_kept_axes = [each for each in key if isinstance(each, np.ndarray | slice)]
        for axis, each in enumerate(on_kept_axes):
            if isinstance(each, np.ndarray):
                part = part[(slice(None),) * axis + (each,)]
        return np.array(part)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER  # Otherwise xarray reads all between two days.
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, memo: Any) -> "_MappedArray":
        return self  # Nothing writes through it.

    def __reduce__(self) -> Any:
        return indexing.NumpyIndexingAdapter, (self._read((...,)),)


def lazily_indexed(view: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: Any) -> Any:
    """Return data for an `xarray.Variable`, which is copied into memory if it is changed."""
    lazy: Any = indexing.LazilyIndexedArray(_MappedArray(view, shape, dtype))
    return indexing.CopyOnWriteArray(lazy)

"""Arrays with a row a day, which are kept in a temporary file when they are large."""

import shutil
import tempfile
import weakref
from typing import Any

import numpy as np

from spatialest._utils.extras import require

# Larger arrays go to a file. By judgement: four of this size are small beside a tile's fit.
MOST_BYTES_IN_MEMORY = 2**27
_GIB = 2**30


class ScratchArray:
    """An array of shape (n_days, n_pixels). Its file has no name, so it outlives no process."""

    def __init__(self, shape: tuple[int, int], dtype: Any, in_memory: bool = False) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        n_bytes = shape[0] * shape[1] * self.dtype.itemsize
        self._values = None
        if in_memory or n_bytes <= MOST_BYTES_IN_MEMORY:
            self._values = np.zeros(shape, dtype)
            return
        folder = tempfile.gettempdir()
        if n_bytes > shutil.disk_usage(folder).free:
            raise OSError(
                f"The stack needs {n_bytes / _GIB:,.1f} GiB more of temporary files than fit in "
                f"{folder}. Set TMPDIR to a larger disk, or fill fewer days at a time."
            )
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # Writing claims the space at once. A full disk under a memory map would kill the process.
        zeros = bytes(shape[1] * self.dtype.itemsize)
        for _ in range(shape[0]):
            self._file.write(zeros)
        self._file.flush()

    def view(self) -> np.ndarray:
        """Return the array, to read or write. A file's pages leave memory when it is dropped."""
        if self._values is not None:
            return self._values
        return np.asarray(np.memmap(self._file, self.dtype, "r+", shape=self.shape))

    def read(self, days: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        return np.array([self.view()[day, pixels] for day in days])

    def as_variable(self, dims: tuple[Any, ...], image_shape: tuple[int, ...]) -> Any:
        """Return an `xarray.Variable` of images. A file is read lazily, as an opened NetCDF is."""
        xarray = require("xarray", "io")
        shape = (self.shape[0], *image_shape)
        if self._values is not None:
            return xarray.Variable(dims, self._values.reshape(shape))
        from spatialest.stack._lazy import lazily_indexed

        return xarray.Variable(dims, lazily_indexed(self.view, shape, self.dtype))

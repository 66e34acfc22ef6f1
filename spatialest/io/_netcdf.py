"""Write maps as NetCDF."""

from typing import Any

from spatialest._extras import require
from spatialest._files import PathLike, replacing


def write_netcdf(dataset: Any, path: PathLike) -> None:
    """Write an `xarray.Dataset` as compressed NetCDF-4; a failure leaves ``path`` as it was."""
    require("netCDF4", "io")
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if name in dataset.coords:
            variable.encoding["_FillValue"] = None  # CF forbids missing coordinates.
        else:
            variable.encoding.update(zlib=True, complevel=3)
    with replacing(path) as draft:
        dataset.to_netcdf(draft, engine="netcdf4")

"""Read satellite files, and write maps."""

from spatialest.io._ghrsst import Swath, read_ghrsst
from spatialest.io._netcdf import write_netcdf

__all__ = ["Swath", "read_ghrsst", "write_netcdf"]

"""Read satellite files, model output and tables; write maps."""

from spatialest.io._reading import read
from spatialest.io._scene import Scene
from spatialest.io._writing import write_netcdf

__all__ = ["Scene", "read", "write_netcdf"]

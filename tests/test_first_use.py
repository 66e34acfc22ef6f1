import os
import subprocess
import sys

COUNT_COMPILATIONS = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import spatialest
    from spatialest import *
    if sys.argv[1] == "use":
        spatialest.kernels.Matern(1.0, 1.0)([[0.0]])
assert not {"xarray", "matplotlib", "netCDF4", "mpi4py"} & set(sys.modules)
print(len(recorder.buffer))
"""


def compilations(action, **environment):
    command = [sys.executable, "-c", COUNT_COMPILATIONS, action]
    return int(subprocess.check_output(command, env=os.environ | environment, timeout=200))


def test_importing_compiles_nothing_and_later_processes_reuse_the_cache(tmp_path):
    counts = [
        compilations(action, NUMBA_CACHE_DIR=str(tmp_path)) for action in ("import", "use", "use")
    ]
    assert counts[0] == counts[2] == 0 < counts[1]


def test_works_where_no_cache_can_be_written():
    # This locator serves only notebooks, so numba finds no place for a cache.
    assert compilations("use", NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator") > 0

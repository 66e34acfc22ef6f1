"""Where work runs: on one machine's cores, or on the ranks of an MPI job."""

from spatialest.executors._base import Executor
from spatialest.executors._joblib import JoblibExecutor
from spatialest.executors._mpi import MPIExecutor

__all__ = ["Executor", "JoblibExecutor", "MPIExecutor"]

"""Real mpiexec jobs, each under a time-out, so that a hang is a failure."""

import os
import pickle
import shutil
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from spatialest import MRAGaussianProcess
from spatialest.cli import main
from spatialest.datasets import make_cloudy_stack
from spatialest.executors import JoblibExecutor, MPIExecutor, _mpi
from tests.granules import write_granule

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
JOB = str(Path(__file__).with_name("mpi_job.py"))
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")


def launch(command, **environment):
    environment = os.environ | {"MPIEXEC_TIMEOUT": "240"} | environment
    return subprocess.run(
        list(map(str, command)),
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=260,
    )


def assert_passes(n_ranks, scenarios, folder, **environment):
    # "-m mpi4py" ends the whole job when an assertion fails on one rank.
    result = launch(
        [MPIEXEC, "-n", n_ranks, sys.executable, "-m", "mpi4py", JOB, scenarios, folder],
        **environment,
    )
    assert (result.returncode, result.stdout.count("passed")) == (0, n_ranks), result.stderr


@pytest.mark.parametrize("n_ranks", [1, 2, 3, 4])
def test_replicated_and_sharded_ranks_give_the_serial_answers(n_ranks, tmp_path):
    assert_passes(n_ranks, "agreement,threads", tmp_path)
    model, new, expected = pickle.loads((tmp_path / "sharded-False.pickle").read_bytes())
    model.set_params(executor=JoblibExecutor())
    assert_allclose(np.transpose(model.predict(new, return_std=True)), expected, atol=1e-8)
    if n_ranks > 1:
        part = pickle.loads((tmp_path / "sharded-True.pickle").read_bytes())[0]
        with pytest.raises(ValueError, match=f"only the share of rank {n_ranks - 1}"):
            part.set_params(executor=None).predict(new)


def test_space_and_time_on_ranks(tmp_path):
    assert_passes(3, "space_time", tmp_path)


def test_optimisation_on_a_cold_cache(tmp_path):
    assert_passes(2, "optimisation", tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert list(tmp_path.rglob("*.nbi"))


def test_a_failure_on_one_rank_raises_on_all(tmp_path):
    assert_passes(3, "failures", tmp_path)


def test_classes_outliers_and_slopes_give_the_serial_answers(tmp_path):
    assert_passes(3, "dirty_data", tmp_path)


def test_local_fits_and_barriers_give_the_serial_answers(tmp_path):
    assert_passes(3, "nonstationary", tmp_path)


def test_a_message_over_two_gib(tmp_path):
    assert_passes(2, "large_message", tmp_path)


@pytest.fixture
def granules(tmp_path):
    return [write_granule(tmp_path / name, west) for name, west in (("a.nc", 10.0), ("b.nc", 11.5))]


def test_a_killed_rank_ends_the_job_and_leaves_no_output(tmp_path, granules):
    result = launch([MPIEXEC, "-n", 2, sys.executable, JOB, "killed", tmp_path])
    assert result.returncode != 0
    assert "Killed" in result.stdout + result.stderr
    assert sorted(tmp_path.iterdir()) == granules


def test_fill_on_more_ranks_than_files(tmp_path, granules):
    fill = [
        MPIEXEC,
        "-n",
        3,
        sys.executable,
        "-m",
        "spatialest",
        "fill",
        "--mpi",
        "-o",
        tmp_path / "mpi.nc",
    ]
    (tmp_path / "cut.nc").write_bytes(granules[1].read_bytes()[:200])
    failed = launch([*fill, granules[0], tmp_path / "cut.nc"])
    assert failed.returncode == 1
    assert "rank 2 of 3 failed with OSError" in failed.stderr
    result = launch([*fill, *granules])
    assert (result.returncode, result.stdout.count("Wrote")) == (0, 1), result.stderr
    assert main(["fill", *map(str, granules), "-o", str(tmp_path / "serial.nc")]) == 0
    xr.testing.assert_allclose(
        *(xr.load_dataset(tmp_path / name) for name in ("mpi.nc", "serial.nc")), rtol=0, atol=2e-3
    )


def test_a_stack_is_filled_alike_on_any_number_of_ranks(tmp_path):
    make_cloudy_stack(100, (10, 12)).cloudy.to_netcdf(tmp_path / "stack.nc")  # Three windows.
    fill = ["fill", str(tmp_path / "stack.nc"), "-o"]
    command = [MPIEXEC, "-n", 2, sys.executable, "-m", "spatialest"]
    result = launch([*command, *fill, tmp_path / "mpi.nc", "--mpi"])
    assert (result.returncode, result.stdout.count("Wrote")) == (0, 1), result.stderr
    assert main([*fill, str(tmp_path / "serial.nc")]) == 0
    filled = [xr.load_dataset(tmp_path / name) for name in ("mpi.nc", "serial.nc")]
    xr.testing.assert_allclose(*filled, rtol=0, atol=1e-4)


def test_without_mpi4py_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    _mpi._world.cache_clear()
    with pytest.raises(ImportError, match=r"spatialest\[mpi\]"):
        MRAGaussianProcess(executor=MPIExecutor()).fit([[0.0], [1.0]], [0.0, 1.0])


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by one link, and connected to nothing else."""
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("making network namespaces needs root and iproute2")
    hosts = {f"10.213.0.{i}": f"spatialest-{os.getpid()}-{i}" for i in (1, 2)}
    first, second = hosts.values()
    try:
        if any(launch(["ip", "netns", "add", name]).returncode for name in hosts.values()):
            pytest.skip("this system does not allow network namespaces")
        commands = [f"-n {first} link add wire type veth peer name wire netns {second}"]
        for address, name in hosts.items():
            commands += [f"-n {name} addr add {address}/30 dev wire"]
            commands += [f"-n {name} link set {link} up" for link in ("wire", "lo")]
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        # libfabric ignores a link until the kernel reports its carrier, up to a second later.
        for name, _ in product(hosts.values(), range(50)):
            if "state UP" not in launch(["ip", "-n", name, "link", "show", "wire"]).stdout:
                time.sleep(0.1)
        yield hosts
    finally:
        for name in hosts.values():
            launch(["ip", "netns", "delete", name])


def test_over_tcp_between_two_hosts(tmp_path, two_hosts):
    (here, first), (there, second) = two_hosts.items()
    remote_shell = tmp_path / "rsh"
    remote_shell.write_text(f'#!/bin/sh\nshift\nexec ip netns exec {second} sh -c "$*"\n')
    remote_shell.chmod(0o755)
    inside = ["ip", "netns", "exec", first]
    placement = [
        "-launcher",
        "rsh",
        "-launcher-exec",
        remote_shell,
        "-localhost",
        here,
        "-hosts",
        f"{here},{there}",
    ]
    result = launch(
        [
            *inside,
            MPIEXEC,
            *placement,
            "-n",
            2,
            sys.executable,
            "-m",
            "mpi4py",
            JOB,
            "agreement",
            tmp_path,
        ],
        MPIR_CVAR_NOLOCAL="1",
        MPIR_CVAR_CH4_NETMOD="ofi",
        FI_PROVIDER="tcp",
        FI_TCP_IFACE="wire",
    )
    assert (result.returncode, result.stdout.count("passed")) == (0, 2), result.stderr
    assert int(launch([*inside, "cat", "/sys/class/net/wire/statistics/rx_bytes"]).stdout) > 200_000

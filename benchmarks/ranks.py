"""MPI ranks: the speed-up of two, and the memory of each of four that share the rows."""

import json
import pickle
import shutil
import sys
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import by_name, in_new_process, run_parts, timed
from tables import in_seconds, write_table

from spatialest import MRAGaussianProcess
from spatialest.datasets import make_swaths
from spatialest.executors import MPIExecutor

N_ROWS = 1_000_000
N_TARGETS = 50_000
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"


def run_rank(folder, what):
    executor = MPIExecutor(sharded=True, n_jobs=1)
    with executor.start() as pool:
        rank = pool.rank
        share = pool.share(N_ROWS)
    kernel = pickle.loads((folder / "kernel.pickle").read_bytes())
    model = MRAGaussianProcess(kernel, noise=0.04, optimize=False, geometry="sphere")
    model.set_params(executor=executor)
    mine = np.load(folder / "rows.npy", mmap_mode="r")[share]
    model.fit(mine[:2000, :2], mine[:2000, 2]).predict(mine[:9, :2], return_std=True)

    def job():
        rows = np.array(mine)
        model.fit(rows[:, :2], rows[:, 2])
        model.predict(rows[:: N_ROWS // N_TARGETS, :2] + 0.1, return_std=True)
        return tracemalloc.get_traced_memory()

    if what == "memory":
        tracemalloc.start()
    seconds, (held, peak) = timed(job)
    with executor.start() as pool:
        worst = np.max(pool.gather([seconds, held / 2**20, peak / 2**20]), axis=0).tolist()
    if rank == 0:
        print(json.dumps(dict(zip(("seconds", "held MiB", "peak MiB"), worst, strict=True))))


def compare(folder):
    scene = make_swaths(N_ROWS)
    np.save(folder / "rows.npy", np.column_stack([scene.X, scene.y]))
    (folder / "kernel.pickle").write_bytes(pickle.dumps(scene.kernel))

    def launch(n_ranks, what="time"):
        launcher = [MPIEXEC, "-n", str(n_ranks)]
        return in_new_process(__file__, "--rank", folder, what, launcher=launcher)

    def side_by_side():
        with ThreadPoolExecutor(2) as pool:
            return np.mean([run["seconds"] for run in pool.map(launch, [1, 1])])

    rounds = [(launch(1)["seconds"], launch(2)["seconds"], side_by_side()) for _ in range(2)]
    one, two, apart = np.min(rounds, axis=0)
    row = {
        "One rank": in_seconds(one),
        "Two ranks": in_seconds(two),
        "Speed-up": f"{one / two:.2f}",
        "Throughput of two independent processes": f"{2 * one / apart:.2f}",
    }
    write_table("ranks-time", [row], has_times=True)

    serial = launch(1, "memory")
    four = launch(4, "memory")
    labels = {
        "held MiB": "Held by the fitted model and its rows",
        "peak MiB": "At peak, with work arrays",
    }
    rows = []
    for name, label in labels.items():
        row = {
            "Traced memory": label,
            "One rank": f"{serial[name]:.1f} MiB",
            "Largest of four": f"{four[name]:.1f} MiB",
            "Share": f"{four[name] / serial[name]:.2f}",
        }
        rows.append(row)
    write_table("ranks-memory", rows)


def ranks():
    with tempfile.TemporaryDirectory() as name:
        compare(Path(name))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        run_rank(Path(sys.argv[2]), sys.argv[3])
    else:
        run_parts(by_name(ranks))

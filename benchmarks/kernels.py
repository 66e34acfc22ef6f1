"""One likelihood pass on Heaton's training set: against matrix multiply, and by smoothness."""

import numpy as np
from common import by_name, run_parts
from passes import matmul_rate, pass_flops, pass_seconds
from tables import in_seconds, write_table

from spatialest import MRAGaussianProcess
from spatialest.datasets import fetch_heaton
from spatialest.kernels import Matern


def fitted(nu, **sizes):
    data = fetch_heaton()
    model = MRAGaussianProcess(Matern(6.0, 0.1, nu), noise=0.1, optimize=False, **sizes)
    return model.fit(data.X_train, data.y_train)


def share():
    model = fitted(0.5, n_knots=49, leaf_size=420)
    rows = []
    for n_threads in (1, 2):
        # Taking turns gives both figures the same share of the machine's slow moments.
        rounds = np.array(
            [(pass_seconds(model, n_threads), matmul_rate(n_threads)) for _ in range(10)]
        )
        seconds = rounds[:, 0].min()
        rate = pass_flops(model) / seconds / 1e9
        row = {
            "Threads": n_threads,
            "Pass": in_seconds(seconds),
            "GFLOP/s": f"{rate:.1f}",
            "Share of matrix multiply": f"{rate / rounds[:, 1].max():.0%}",
        }
        rows.append(row)
    write_table("pass", rows, has_times=True)


def smoothness():
    row = {"ν": "A pass at default sizes"}
    for nu in (0.5, 1.5, 2.5, 0.8):
        model = fitted(nu)
        row[str(nu)] = in_seconds(min(pass_seconds(model, 2) for _ in range(5)))
    write_table("pass-smoothness", [row], has_times=True)


if __name__ == "__main__":
    run_parts(by_name(share, smoothness))

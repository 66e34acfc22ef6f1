"""One likelihood pass on the Heaton training set: against matrix multiply, and by smoothness."""

from common import matmul_rate, pass_flops, pass_seconds, report

from spatialest import MRAGaussianProcess
from spatialest.datasets import fetch_heaton
from spatialest.kernels import Matern


def fitted(data, nu, **sizes):
    model = MRAGaussianProcess(Matern(6.0, 0.1, nu), noise=0.1, optimize=False, **sizes)
    return model.fit(data.X_train, data.y_train)


if __name__ == "__main__":
    data = fetch_heaton()
    model = fitted(data, 0.5, n_knots=49, leaf_size=420)
    # Taking turns gives every figure the same share of the machine's slow moments.
    rounds = [[(pass_seconds(model, n), matmul_rate(n)) for n in (1, 2)] for _ in range(10)]
    seconds = [min(each[i][0] for each in rounds) for i in (0, 1)]
    peaks = [max(each[i][1] for each in rounds) for i in (0, 1)]
    for n_threads, taken, peak in zip((1, 2), seconds, peaks, strict=True):
        rate = pass_flops(model) / taken / 1e9
        figures = {"pass s": taken, "GFLOP/s": rate, "matmul GFLOP/s": peak, "share": rate / peak}
        report(f"49 knots, leaves of 420, {n_threads} threads", figures)
    report("two threads over one", {"pass": seconds[0] / seconds[1], "matmul": peaks[1] / peaks[0]})
    for nu in (0.5, 1.5, 2.5, 0.8):
        model = fitted(data, nu)
        report(f"default sizes, nu={nu}", {"pass s": min(pass_seconds(model, 2) for _ in range(3))})

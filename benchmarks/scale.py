"""Time and memory on generated swaths, up to the 43.8 million observations of Huang et al.

Each part is a process of its own: a fit with default arguments, then means and standard deviations
at held-out places, and last a fit at the true parameters for comparison.
"""

import time
from functools import partial

import numpy as np
from common import QUICK, peak_gib, report, run_parts, scores, timed
from projection import projection
from tables import in_gib, in_seconds, write_table

from spatialest import MRAGaussianProcess
from spatialest.datasets import make_swaths
from spatialest.mra import LocalFits

SIZES = {"100k": 100_000, "2m": 2_000_000, "10m": 10_000_000, "43.8m": 43_800_000}
NOISE = 0.04


def held_out_places(n_places):
    generator = np.random.default_rng(1)
    latitudes = np.degrees(np.arcsin(generator.uniform(-0.866, 0.866, n_places)))
    return np.column_stack([generator.uniform(-180, 180, n_places), latitudes])


def measure(n_rows, nonstationary=False):
    scene = make_swaths(n_rows, noise=NOISE)
    targets = held_out_places(min(n_rows, 1_000_000))
    truth = scene.pop("field")(targets)
    model = MRAGaussianProcess(geometry="sphere")
    if nonstationary:
        # These data are stationary, so the fields are kept only if a penalty is given.
        model.set_params(nonstationary=LocalFits(penalty=0.01))
    every = n_rows // 25_000
    model.fit(scene.X[::every], scene.y[::every]).predict(
        targets[:999], return_std=True
    )  # Compiles.

    started = time.process_time()
    fit_seconds, _ = timed(model.fit, scene.X, scene.y)
    predict_seconds, predicted = timed(model.predict_distribution, targets, include_noise=False)
    core_seconds = time.process_time() - started
    figures = scores(truth, predicted)
    row = {
        "Rows": f"{n_rows:,}, nonstationary" if nonstationary else f"{n_rows:,}",
        "Fit": in_seconds(fit_seconds),
        "Predict": in_seconds(predict_seconds),
        "Peak memory": in_gib(peak_gib()),
        "RMSE": figures["RMSE"],
        "Coverage": figures["Coverage"],
    }
    report(row["Rows"], {"kernel": model.kernel_})
    if not nonstationary:
        if n_rows == max(SIZES.values()):
            write_table("projection", [projection(model, core_seconds)])
        model = MRAGaussianProcess(scene.kernel, noise=NOISE, optimize=False, geometry="sphere")
        given_seconds, _ = timed(model.fit, scene.X, scene.y)
        row["Fit at given parameters"] = in_seconds(given_seconds)
        row["Ratio of the fits"] = f"{fit_seconds / given_seconds:.2f}"
    write_table("scale", [row], has_times=True, update=True)


if __name__ == "__main__":
    parts = {name: partial(measure, size) for name, size in SIZES.items()}
    parts["43.8m-nonstationary"] = partial(measure, SIZES["43.8m"], nonstationary=True)
    run_parts(parts, by_default=["100k"] if QUICK else None)

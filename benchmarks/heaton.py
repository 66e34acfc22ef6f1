"""Accuracy and time on Heaton's satellite set, beside GPBoost in the same run."""

from functools import partial

import numpy as np
import point_sets
from common import QUICK, by_name, run_parts, scores, timed
from peers import GPBoost
from tables import README, in_seconds, rounded, write_table

from spatialest import MRAGaussianProcess, NNRCMRegressor, metrics

MODELS = {
    "`MRAGaussianProcess`": MRAGaussianProcess(),
    "The same, nonstationary": MRAGaussianProcess(nonstationary=True),
    "`NNRCMRegressor`": NNRCMRegressor(),
}
N_RUNS = 1 if QUICK else 3


def gpboost(data):
    peer = GPBoost(data, has_linear_trend=True)
    return peer.fit(cov_function="exponential", num_neighbors=10).predict()


def headline():
    data = point_sets.load("Heaton")
    peer_seconds, predicted = timed(gpboost, data)
    results = {"GPBoost": (peer_seconds, predicted)}
    for name, model in MODELS.items():
        predict = partial(point_sets.fit_and_predict, model)
        predict(point_sets.thinned(data, 25_000))  # Compiles.
        seconds, predictions = zip(*(timed(predict, data) for _ in range(N_RUNS)), strict=True)
        results[name] = (np.median(seconds), predictions[0])

    rows = []
    for name, (seconds, predicted) in results.items():
        row = {"Model": name, "Fit and predict": in_seconds(seconds)}
        row["Times faster"] = "" if name == "GPBoost" else rounded(peer_seconds / seconds)
        rows.append(row | scores(data.y_test, predicted))
    write_table("scene", rows, README, has_times=True)
    for row, (_, predicted) in zip(rows, results.values(), strict=True):
        row["Interval score"] = f"{metrics.interval_score(data.y_test, predicted):.2f}"
    write_table("heaton", rows, has_times=True)


if __name__ == "__main__":
    run_parts(by_name(headline))

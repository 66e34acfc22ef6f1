"""Accuracy and time on the Heaton satellite set, beside GPBoost in the same run.

Name estimators as arguments to run only those. Compilation is left out; first_use.py times it.
"""

import sys

import numpy as np
from common import report, scores, timed

from spatialest import MRAGaussianProcess, NNRCMRegressor
from spatialest.datasets import fetch_heaton
from spatialest.distributions import Normal

MODELS = {
    "mra": MRAGaussianProcess(),
    "nonstationary": MRAGaussianProcess(nonstationary=True),
    "nnrcm": NNRCMRegressor(),
}


def gpboost(data):
    """Vecchia with 10 neighbours, an exponential kernel and a linear trend."""
    from gpboost import GPModel

    def design(X):
        return np.column_stack([np.ones(len(X)), X - data.X_train.mean(axis=0)])

    model = GPModel(
        gp_coords=data.X_train, cov_function="exponential", gp_approx="vecchia", num_neighbors=10
    )
    model.fit(y=data.y_train, X=design(data.X_train))
    answer = model.predict(gp_coords_pred=data.X_test, X_pred=design(data.X_test), predict_var=True)
    return Normal(answer["mu"], np.sqrt(answer["var"]))


def ours(model, data, every=1):
    model.fit(data.X_train[::every], data.y_train[::every])
    return model.predict_distribution(data.X_test[::every])


if __name__ == "__main__":
    data, names = fetch_heaton(), sys.argv[1:] or ["gpboost", *MODELS]
    peer_seconds = np.nan
    if "gpboost" in names:
        peer_seconds, predicted = timed(gpboost, data)
        report("gpboost", {"seconds": peer_seconds} | scores(data.y_test, predicted))
    for name in filter(MODELS.__contains__, names):
        ours(MODELS[name], data, every=20)
        runs = [timed(ours, MODELS[name], data) for _ in range(3)]
        seconds = float(np.median([seconds for seconds, _ in runs]))
        speed = {"seconds": seconds, "times faster": peer_seconds / seconds}
        report(name, speed | scores(data.y_test, runs[0][1]))

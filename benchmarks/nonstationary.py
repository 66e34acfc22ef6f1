"""The gap experiment of Huang et al., stationary against nonstationary; and barriers.

Thirty gaps are held out, ten at a time, and both models are fitted afresh without them. Name
data sets, or "barriers", as arguments to run only those.
"""

import sys
from functools import partial

import numpy as np
from common import pass_seconds, report, timed

from spatialest import MRAGaussianProcess, datasets, metrics
from spatialest.io import read
from spatialest.kernels import Matern, NonstationaryMatern
from spatialest.model_selection import GapSplit

N_GAPS, N_AT_ONCE = 30, 10


def variance(X, contrast=3):
    """Its logarithm runs from about minus ``contrast`` to plus."""
    lon, lat = np.radians(X.T)
    return np.exp(contrast * np.sin(3 * lon) * np.cos(lat) * np.cos(2 * lat))


def length_scale(X):
    return 700 * np.exp(0.7 * np.sin(3 * np.radians(X[:, 1])))


def noise(X):
    return 0.03 * np.exp(np.cos(np.radians(X[:, 0])) * np.cos(np.radians(X[:, 1])))


def modis():
    swath = read(datasets.fetch_ghrsst("modis"))
    return swath.X[~np.isnan(swath.y)], swath.y[~np.isnan(swath.y)], 0.4


def globe(kernel, noise):
    return *datasets.make_field(60_000, kernel, noise=noise, geometry="sphere"), 10


KERNELS = {
    name: NonstationaryMatern(partial(variance, contrast=contrast), length_scale, 0.5, noise)
    for name, contrast in (("mild globe", 3), ("strong globe", 6))
}
SETS = {
    **{name: partial(globe, kernel, 0) for name, kernel in KERNELS.items()},
    "stationary globe": lambda: globe(Matern(1.0, 700.0, 0.5), 0.03),
    "modis": modis,
    "airs": lambda: ((data := datasets.fetch_airs()).X, data.y, 10),
    "jason3": lambda: ((data := datasets.fetch_jason3()).X, data.y, 10),
}


def gap_experiment(name, X, y, degrees):
    splitter = GapSplit(N_GAPS, gap_size=degrees, min_test_size=20, geometry="sphere")
    gaps = [test for _, test in splitter.split(X, y)]
    rules = {"MSPE": metrics.pmse, "log score": metrics.log_score, "CRPS": metrics.crps}
    models = [MRAGaussianProcess(geometry="sphere", nonstationary=flag) for flag in (False, True)]
    if name in KERNELS:  # The true kernel shows how much there is to gain.
        models.append(MRAGaussianProcess(KERNELS[name], optimize=False, geometry="sphere"))
    scores, seconds = [[] for _ in models], np.zeros(len(models))
    for start in range(0, N_GAPS, N_AT_ONCE):
        held = gaps[start : start + N_AT_ONCE]
        train = np.setdiff1d(np.arange(len(y)), np.concatenate(held))
        for i, model in enumerate(models):
            seconds[i] += timed(model.fit, X[train], y[train])[0]
            for gap in held:
                predicted = model.predict_distribution(X[gap])
                scores[i].append([rule(y[gap], predicted) for rule in rules.values()])
    for rule, (plain, varied, *true) in zip(rules, np.moveaxis(scores, 2, 0), strict=True):
        means = {"stationary": plain.mean(), "nonstationary": varied.mean()}
        means |= {"true kernel": true[0].mean()} if true else {}
        report(f"{name}, {rule}", means | {"gaps won": int(np.sum(varied < plain))})
    passes = np.min([[pass_seconds(model, 2) for model in models[:2]] for _ in range(5)], axis=0)
    report(f"{name}, cost ratio", {"pass": passes[1] / passes[0], "fit": seconds[1] / seconds[0]})
    if name in KERNELS:
        fields = np.log(models[1].parameter_fields(X))
        truths = {field: np.log(getattr(KERNELS[name], field)(X)) for field in fields}
        report(
            "correlation of logs", {k: np.corrcoef(fields[k], v)[0, 1] for k, v in truths.items()}
        )


def barriers():
    def offshore(X):
        return X[:, 1] - 0.5 - 0.2 * np.sin(7 * X[:, 0])

    def isthmus(X):
        return np.abs(offshore(X)) < 0.005

    draws = [datasets.make_field(20_000, Matern(1.0, 0.2), random_state=seed) for seed in (0, 1)]
    kept = [
        (side * offshore(X) > 0) & ~isthmus(X) for (X, _), side in zip(draws, (1, -1), strict=True)
    ]
    X, field = (np.concatenate([d[i][k] for d, k in zip(draws, kept, strict=True)]) for i in (0, 1))
    generator = np.random.default_rng(0)
    y, train = field + generator.normal(0, 0.1, len(X)), generator.random(len(X)) < 0.25
    coast, errors = ~train & (np.abs(offshore(X)) < 0.03), {}
    for name, mask in (("without barriers", None), ("with", isthmus)):
        predicted = MRAGaussianProcess(barriers=mask).fit(X[train], y[train]).predict(X[coast])
        errors[name] = np.sqrt(np.mean((predicted - field[coast]) ** 2))
    report("two basins, RMSE within 0.03 of the isthmus", errors)


if __name__ == "__main__":
    MRAGaussianProcess(nonstationary=True).fit(*datasets.make_field(3000))
    for name in sys.argv[1:] or [*SETS, "barriers"]:
        barriers() if name == "barriers" else gap_experiment(name, *SETS[name]())

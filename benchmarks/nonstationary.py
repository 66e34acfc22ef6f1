"""The gap experiment of Huang et al., stationary against nonstationary; and barriers.

Thirty gaps are held out, ten at a time, and both models are fitted afresh without them.
"""

from functools import partial

import numpy as np
from common import by_name, report, run_parts, timed
from passes import pass_seconds
from tables import joined, write_table

from spatialest import MRAGaussianProcess, datasets, metrics
from spatialest.io import read
from spatialest.kernels import Matern, NonstationaryMatern
from spatialest.model_selection import GapSplit

N_GAPS = 30
N_AT_ONCE = 10
RULES = {"MSPE": metrics.pmse, "Log score": metrics.log_score, "CRPS": metrics.crps}
CONTRASTS = {"Mild globe": 3, "Strong globe": 6}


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
    for name, contrast in CONTRASTS.items()
}
SETS = {
    **{name: partial(globe, kernel, 0) for name, kernel in KERNELS.items()},
    "Stationary globe": lambda: globe(Matern(1.0, 700.0, 0.5), 0.03),
    "MODIS": modis,
    "AIRS": lambda: ((data := datasets.fetch_airs()).X, data.y, 10),
    "Jason-3": lambda: ((data := datasets.fetch_jason3()).X, data.y, 10),
}


def score_gaps(model, X, y, gaps):
    """Return the seconds of the fits, and each rule's score on each gap."""
    seconds = 0.0
    scores = {name: np.empty(N_GAPS) for name in RULES}
    for start in range(0, N_GAPS, N_AT_ONCE):
        held = gaps[start : start + N_AT_ONCE]
        train = np.setdiff1d(np.arange(len(y)), np.concatenate(held))
        seconds += timed(model.fit, X[train], y[train])[0]
        for number, gap in enumerate(held, start):
            predicted = model.predict_distribution(X[gap])
            for name, rule in RULES.items():
                scores[name][number] = rule(y[gap], predicted)
    return seconds, scores


def compare(X, y, gaps):
    """Return the cells of a row, and the nonstationary model of the last fit."""
    models = [MRAGaussianProcess(geometry="sphere", nonstationary=flag) for flag in (False, True)]
    plain_seconds, plain = score_gaps(models[0], X, y, gaps)
    varied_seconds, varied = score_gaps(models[1], X, y, gaps)
    cells = {}
    for name in RULES:
        means = joined([plain[name].mean(), varied[name].mean()])
        cells[name] = f"{means}, {np.sum(varied[name] < plain[name])}"
    passes = np.min([[pass_seconds(model, 2) for model in models] for _ in range(5)], axis=0)
    cells["Cost of a pass"] = f"{passes[1] / passes[0]:.1f}×"
    cells["Cost of a fit"] = f"{varied_seconds / plain_seconds:.1f}×"
    return cells, models[1]


def against_the_truth(name, model, X, y, gaps):
    """Return a globe's row: the true kernel's score, and how well ``model`` found its fields."""
    kernel = KERNELS[name]
    _, scores = score_gaps(
        MRAGaussianProcess(kernel, optimize=False, geometry="sphere"), X, y, gaps
    )
    row = {
        "Globe": name.split()[0],
        "Log variance": f"±{CONTRASTS[name]}",
        "CRPS with the true kernel": scores["CRPS"].mean(),
    }
    fitted = model.parameter_fields(X)
    for heading, field in (("Variance", "variance"), ("Range", "length_scale"), ("Noise", "noise")):
        correlation = np.corrcoef(np.log(fitted[field]), np.log(getattr(kernel, field)(X)))[0, 1]
        row[heading] = f"{correlation:.2f}"
    return row


def gaps():
    MRAGaussianProcess(nonstationary=True).fit(*datasets.make_field(3000))  # Compiles.
    rows = []
    globe_rows = []
    for name, load in SETS.items():
        X, y, degrees = load()
        splitter = GapSplit(N_GAPS, gap_size=degrees, min_test_size=20, geometry="sphere")
        tests = [test for _, test in splitter.split(X, y)]
        cells, model = compare(X, y, tests)
        report(name, cells)
        rows.append({"Data": name} | cells)
        if name in KERNELS:
            globe_rows.append(against_the_truth(name, model, X, y, tests))
    write_table("nonstationary-gaps", rows, has_times=True)
    write_table("nonstationary-globes", globe_rows)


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
    y = field + generator.normal(0, 0.1, len(X))
    train = generator.random(len(X)) < 0.25
    coast = ~train & (np.abs(offshore(X)) < 0.03)
    rows = []
    for name, mask in (("Without barriers", None), ("With barriers", isthmus)):
        predicted = MRAGaussianProcess(barriers=mask).fit(X[train], y[train]).predict(X[coast])
        error = np.sqrt(np.mean((predicted - field[coast]) ** 2))
        rows.append({"Two basins": name, "RMSE near the coast": error})
    write_table("barriers", rows)


if __name__ == "__main__":
    run_parts(by_name(gaps, barriers))

"""NNRCMRegressor: the paper's simulations, 800,000 places, and two real sets."""

import numpy as np
import pandas as pd
from common import by_name, cells_of, peak_gib, report, run_parts, scores, timed
from sklearn.gaussian_process.kernels import Matern as Correlation
from tables import in_gib, in_seconds, joined, write_table

from spatialest import NNRCMRegressor, datasets, metrics
from spatialest.distributions import StudentT
from spatialest.executors._base import SERIAL
from spatialest.executors._threads import one_blas_thread
from spatialest.kernels import Matern
from spatialest.model_selection import BlockKFold
from spatialest.nnrcm._cross_covariance import CROSS_COVARIANCES
from spatialest.nnrcm._settings import check_settings
from spatialest.nnrcm.marginal import fit_marginal
from spatialest.nnrcm.marginal._posterior import log_likelihood
from spatialest.validation import check_observations

MIXING = np.array([[1.0, 0.0], [1.0, 1.0]])


def paper_scores(y, predicted):
    rules = {
        "PMSE": metrics.pmse,
        "CRPS": metrics.crps,
        "PPLC": metrics.pplc,
        "coverage": metrics.coverage,
    }
    return {name: rule(y, predicted) for name, rule in rules.items()}


def column(predicted, j):
    return StudentT(predicted.mean[:, j], predicted.scale[:, j], predicted.df[:, j])


def simulation_row(label, runs_by_variable, seconds):
    """Return the means over the runs. Each score's cell has a figure for each variable."""
    means = pd.DataFrame([pd.DataFrame(runs).mean() for runs in runs_by_variable])
    return {
        "Simulation": label,
        "PMSE": joined(means["PMSE"]),
        "CRPS": joined(means["CRPS"]),
        "PPLC": joined(means["PPLC"], ",.0f"),
        "Coverage": joined(means["coverage"]),
        "Fit": in_seconds(np.mean(seconds)),
    }


def univariate(method, n_runs, label):
    """Return the row and the R-hats of section 3.1: 2,500 places, half of them held out."""
    model = NNRCMRegressor(Matern(nu=0.5), method=method)
    runs = []
    seconds = []
    r_hats = []
    for seed in range(n_runs):
        X, y = datasets.make_field(2500, Matern(1.0, 0.1, 0.5), noise=0.25, random_state=seed)
        if seed == 0:
            model.fit(10 * X[:300], y[:300])  # Compiles.
        seconds.append(timed(model.fit, 10 * X[:1250], y[:1250])[0])
        runs.append(paper_scores(y[1250:], model.predict_distribution(10 * X[1250:])))
        if method == "hierarchical":
            r_hats.append(model.diagnostics_["r_hat"].max())
    return simulation_row(label, [runs], seconds), r_hats


def two_surfaces(seed):
    """Return places, two latent fields and their errors.

    The fields are a smooth and a rough Matérn with correlation -0.5; the paper gives no more.
    """
    generator = np.random.default_rng(seed)
    X = 10 * generator.random((2500, 2))
    nus = np.array([[1.5, 1.0], [1.0, 0.5]])
    inverse_ranges = np.sqrt([[1.0, 1.6], [1.6, 2.2]])
    length_scales = np.sqrt(2 * nus) / inverse_ranges
    correlations = np.array([[1.0, -0.5], [-0.5, 1.0]])

    def block(a, b):
        return correlations[a, b] * Correlation(length_scales[a, b], nu=nus[a, b])(X)

    covariance = np.block([[block(0, 0), block(0, 1)], [block(1, 0), block(1, 1)]])
    stacked = np.linalg.cholesky(covariance + 1e-9 * np.eye(5000)) @ generator.normal(size=5000)
    return X, stacked.reshape(2, -1).T, generator.normal(0, [0.2, 0.5], (2500, 2))


def bivariate(kind, scenes):
    """Return a row of section 3.2.1."""
    runs_by_variable = [[], []]
    seconds = []
    for X, latent, errors in scenes:
        y = latent + errors
        model = NNRCMRegressor(cross_covariance=kind)
        seconds.append(timed(model.fit, X[:1250], y[:1250])[0])
        predicted = model.predict_distribution(X[1250:])
        for j, runs in enumerate(runs_by_variable):
            runs.append(paper_scores(y[1250:, j], column(predicted, j)))
    return simulation_row(f"3.2.1, {kind}", runs_by_variable, seconds)


def mixed(X, latent, errors):
    """Return the row of section 3.2.2, its worst R-hat, and the scores of its latent surfaces."""
    y = latent @ MIXING.T + errors
    model = NNRCMRegressor(method="hierarchical", mixing=MIXING, trend=None)
    seconds, _ = timed(model.fit, X[:1250], y[:1250])
    predicted = model.predict_distribution(X[1250:])
    runs_by_variable = [[paper_scores(y[1250:, j], column(predicted, j))] for j in range(2)]
    row = simulation_row("3.2.2, hierarchical (1 run)", runs_by_variable, seconds)

    truth = latent[1250:]
    mean, lower, upper = model.predict_latent(X[1250:], interval=0.95)
    correlations = [np.corrcoef(mean[:, j], truth[:, j])[0, 1] for j in range(2)]
    coverages = np.mean((lower < truth) & (truth < upper), axis=0)
    latent_scores = {
        "Correlation of 3.2.2's latent surfaces with the truth": joined(correlations, ".2f"),
        "Their coverage": joined(coverages, ".2f"),
    }
    return row, model.diagnostics_["r_hat"].max(), latent_scores


def simulations():
    scenes = [two_surfaces(seed) for seed in range(3)]
    marginal_row, _ = univariate("marginal", 10, "3.1, marginal (10 runs)")
    hierarchical_row, r_hats = univariate("hierarchical", 4, "3.1, hierarchical (the first 4)")
    bivariate_rows = [bivariate(kind, scenes) for kind in CROSS_COVARIANCES]
    mixed_row, mixed_r_hat, latent_scores = mixed(*scenes[0])
    rows = [marginal_row, hierarchical_row, *bivariate_rows, mixed_row]
    write_table("nnrcm-simulations", rows, has_times=True)
    r_hats.append(mixed_r_hat)
    worst = {"Worst R-hat of each hierarchical run": f"{min(r_hats):.3f} to {max(r_hats):.3f}"}
    write_table("nnrcm-sampler", [latent_scores | worst])


def scale():
    """The time of a fit to 80,000 and to 800,000 places."""
    X, first = datasets.make_field(800_000, Matern(1.0, 0.02, 0.5), noise=0.05)
    y = np.column_stack([first, 0.8 * first + np.sin(60 * X[:, 0]) * np.cos(50 * X[:, 1]) / 2])
    y[:, 1] += np.random.default_rng(1).normal(0, 0.2, len(y))
    NNRCMRegressor().fit(X[:3000], y[:3000])  # Compile first.
    rows = []
    for label, values in (("One variable", first), ("Two variables", y)):
        row = {"Marginal fit": label}
        for n_places in (80_000, 800_000):
            seconds, _ = timed(NNRCMRegressor().fit, X[:n_places], values[:n_places])
            row[f"{n_places:,} places"] = in_seconds(seconds)
        rows.append(row | {"Peak memory": in_gib(peak_gib())})
    write_table("nnrcm-scale", rows, has_times=True)


def likelihood():
    """The time of one evaluation of the likelihood."""
    data = datasets.fetch_heaton()
    model = NNRCMRegressor(Matern(nu=0.5))
    rows, columns, _ = check_observations(model, data.X_train, data.y_train)
    settings = check_settings(model, columns.geometry, 1)
    with one_blas_thread:
        fit = fit_marginal(rows.with_value_columns(), settings, SERIAL)
        posterior = fit.posterior
        covariance = posterior.observed_covariance(fit.parameters)
        arguments = (covariance, fit.parameters.df, posterior.sites, posterior.batches, SERIAL)
        seconds = min(timed(log_likelihood, *arguments)[0] for _ in range(9))
    row = {
        "One likelihood": "10 neighbours, one thread",
        "Time a point": f"{1e6 * seconds / len(rows):.2f} µs",
    }
    write_table("nnrcm-likelihood", [row], has_times=True)


def real():
    rows = []

    def add_row(label, y, predicted):
        rows.append({"Real data": label} | scores(y, predicted))

    data = datasets.fetch_mediterranean()
    test = np.random.default_rng(0).random(len(data.y)) < 0.2
    model = NNRCMRegressor(geometry="sphere").fit(data.X[~test], data.y[~test])
    predicted = model.predict_distribution(data.X[test])
    add_row("Mediterranean, a random fifth of the rows held out", data.y[test], predicted)
    _, place, counts = np.unique(data.X, axis=0, return_inverse=True, return_counts=True)
    lone = test & (counts[place.ravel()] == 1)
    predicted = model.predict_distribution(data.X[lone])
    add_row("Those of them at places with a single reading", data.y[lone], predicted)

    maps = datasets.fetch_peru("sst")[0], np.log(datasets.fetch_peru("chlorophyll")[0])
    maps = [each.sel(lon=slice(-82, -74), lat=slice(-16, -8)) for each in maps]
    X = np.vstack([cells_of(each) for each in maps])
    y = np.full((len(X), 2), np.nan)
    y[: maps[0].size, 0] = maps[0].values.ravel()
    y[maps[0].size :, 1] = maps[1].values.ravel()
    _, blocks = next(BlockKFold(5, block_size=0.5, geometry="sphere").split(X, y))
    for j, (name, other) in enumerate([("SST", "chlorophyll"), ("log chlorophyll", "SST")]):
        test = blocks[~np.isnan(y[blocks, j])]
        given = y.copy()
        given[test, j] = np.nan
        joint = NNRCMRegressor(geometry="sphere").fit(X, given)
        separate = NNRCMRegressor(geometry="sphere").fit(X, given[:, j])
        predicted = column(joint.predict_distribution(X[test]), j)
        add_row(f"Peru {name} in held-out blocks, with {other}", y[test, j], predicted)
        add_row("The same, alone", y[test, j], separate.predict_distribution(X[test]))
        report(f"Peru, {name} held out", {"correlation": joint.correlation_[0, 1]})
    write_table("nnrcm-real", rows)


if __name__ == "__main__":
    run_parts(by_name(simulations, likelihood, scale, real))

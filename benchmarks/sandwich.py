"""SandwichSmoother: the paper's simulation and sizes, and stations with holes."""

import time

import numpy as np
from common import peak_gib, report, run_parts, scores, timed
from scipy.ndimage import uniform_filter

from spatialest import SandwichSmoother, datasets
from spatialest.sandwich import smooth_array

PAPER_KNOTS = [175, 344, 694, 1031, 1388]


def smooth_year(data):
    """The real month's mean, averaged over about 414 km, under a seasonal cycle and slow waves.

    The paper's 30 years are not distributed, so this stands in for its smoothed climatology.
    """
    winter = uniform_filter(data.Y.mean(axis=1).reshape(data.shape), 15, mode="nearest").reshape(
        -1, 1
    )
    phase = 2 * np.pi * np.arange(365) / 365
    return (
        winter + (30 - winter) * 0.4 * (1 - np.cos(phase)) + np.sin(6 * phase + data.X[:, :1] / 12)
    )


def narccap():
    data = datasets.fetch_narccap()
    model = SandwichSmoother([50, 200, 800], 10, geometry="sphere")
    seconds = min(timed(model.fit, data.X, data.Y)[0] for _ in range(3))
    error = np.sqrt(np.mean((model.predict(data.X) - data.Y) ** 2))
    report("tasmax", {"knots": sum(map(len, model.knots_)), "fit s": seconds, "fitted RMSE": error})
    Y = smooth_year(data) + np.random.default_rng(0).normal(0, 3, (len(data.X), 365))
    seconds, model = timed(SandwichSmoother(PAPER_KNOTS, 35, geometry="sphere").fit, data.X, Y)
    report("17,052 sites x 365 days", {"knots": sum(map(len, model.knots_)), "fit s": seconds})


def simulation():
    data, generator = datasets.fetch_narccap(), np.random.default_rng(0)
    truth = smooth_year(data)
    errors = {
        "A": lambda: generator.normal(0, 3, truth.shape),
        "B": lambda: generator.normal(0, data.Y.std(axis=1, keepdims=True), truth.shape),
        "C": lambda: generator.standard_t(8, truth.shape),
        "D": lambda: generator.standard_t(4, truth.shape),
    }
    for name, draw in errors.items():
        Y, fits = truth + draw(), {}
        for order in (1, 2):
            array = smooth_array(
                Y.reshape(*data.shape, -1), n_basis=[60, 60, 35], penalty_order=[order, order, 2]
            )
            fits[f"array m={order}"] = array.predict().reshape(truth.shape)
            model = SandwichSmoother(PAPER_KNOTS[:3], 35, penalty_order=order, geometry="sphere")
            fits[f"1,213 knots m={order}"] = model.fit(data.X, Y).predict(data.X)
        report(
            f"MSE, errors {name}",
            {label: np.mean((fit - truth) ** 2) for label, fit in sorted(fits.items())},
        )


def stream():
    generator, waiting = np.random.default_rng(0), [0.0]
    X = np.stack(
        np.meshgrid(np.linspace(-135, -55, 320), np.linspace(20, 65, 250)), axis=-1
    ).reshape(-1, 2)
    field = (25 - X[:, 1:] / 3 + np.sin(X[:, :1] / 5)).astype(np.float32) - 10 * np.cos(
        np.arange(365, dtype=np.float32) / 58
    )
    noise = generator.standard_normal(field.size + 150_000, dtype=np.float32)

    def years():
        for year in range(150):
            started = time.perf_counter()
            block = field + noise[1000 * year :][: field.size].reshape(field.shape)
            waiting[0] += time.perf_counter() - started
            yield block
            del block

    seconds, model = timed(SandwichSmoother(PAPER_KNOTS[:4], 35, geometry="sphere").fit, X, years())
    figures = {
        "knots": sum(map(len, model.knots_)),
        "own s": seconds - waiting[0],
        "peak GiB": peak_gib(),
    }
    error = np.std(model.predict(X[::50], np.arange(365) + 365 * 77) - field[::50])
    report(
        "80,000 sites x 365 days x 150 years",
        figures | {"RMSE": error, "MB kept": sum(c.nbytes for c in model.coefficients_) / 1e6},
    )


def stations():
    data, generator = datasets.fetch_noaa_daily(), np.random.default_rng(1)
    for label, width in (("10% of entries", data.Y.shape[1]), ("10% of stations", 1)):
        hidden = generator.random((len(data.Y), width)) < 0.1
        given, truth = np.where(hidden, np.nan, data.Y), np.where(hidden, data.Y, np.nan)
        seconds, model = timed(SandwichSmoother(geometry="sphere").fit, data.X, given, data.times)
        baseline = np.sqrt(np.nanmean((truth - np.nanmean(given, axis=0)) ** 2))
        report(
            f"NOAA, {label} hidden",
            scores(truth, model.predict_distribution(data.X))
            | {"daily mean's RMSE": baseline, "fit s": seconds},
        )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (narccap, simulation, stream, stations)})

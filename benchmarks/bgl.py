"""BGLDownscaler: Tasmania, Iberia's reanalysis and climate model, and the paper's size."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import by_name, peak_gib, run_parts, timed
from tables import in_gib, in_seconds, write_table

from spatialest import BGLDownscaler, datasets, metrics

PAPER = {
    "seasons": True,
    "mean": "moving",
    "coupling": "levels",
    "n_eofs": 0.99,
    "fixed_effects": True,
    "calibrate": False,
}
VARIANTS = {
    "Standard": {"method": "standard"},
    "The paper's model": PAPER,
    "The same without fixed effects": PAPER | {"fixed_effects": False},
    "Default": {},
}
FREE_RUNNING_VARIANTS = {"`keep_weather=False`": {"keep_weather": False}, "Default": {}}
SEASONS = ["DJF", "MAM", "JJA", "SON"]
PROBABILITIES = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]
WET_DAY_MM = 1.0
# ibicus works in kelvin and kg m-2 s-1. These are the slope and offset from E-OBS's units.
TO_IBICUS = {"tas": (1.0, 273.15), "pr": (1 / 86400, 0.0)}


def predict_last(n_test, coarse, fine, options):
    """Return a model of the earlier times, and its squared errors and coverage at the last."""
    new = coarse[-n_test:]
    truth = fine[-n_test:]
    model = BGLDownscaler(**options).fit(coarse[:-n_test], fine[:-n_test])
    coverage = metrics.coverage(truth, model.predict_distribution(new))
    return model, (model.predict(new) - truth) ** 2, coverage


def by_season(squares):
    means = squares.groupby("time.season").mean(...)
    figures = {season: float(means.sel(season=season)) for season in SEASONS}
    return figures | {"All": float(squares.mean())}


def tasmania():
    """The coarse input is derived from the observations, so it is perfectly in step with them."""
    fine = datasets.fetch_tasmania()
    coarse = fine.coarsen(lat=4, lon=4).mean()
    rows = []
    for name, options in VARIANTS.items():
        model, squares, coverage = predict_last(36, coarse, fine, options)
        if name == "Standard":
            errors = model.interpolate(coarse[-36:]) - fine[-36:]
            rows.append({"Model": "Interpolated"} | by_season(errors**2))
        rows.append({"Model": name} | by_season(squares) | {"Coverage": coverage})
    write_table("bgl-tasmania", rows)


def reanalysis():
    """NCEP's days are the observed days. The last five winters are held out."""
    headings = {
        "Standard": "Standard MSE",
        "The paper's model": "The paper's model",
        "Default": "Default MSE",
    }
    rows = []
    for variable, label in {"tas": "Temperature, K²", "pr": "Precipitation, (mm/day)²"}.items():
        fine = datasets.fetch_iberia(variable=variable)
        coarse = datasets.fetch_iberia("reanalysis", variable=variable)
        n_test = int((fine.time >= np.datetime64("1997-12-01")).sum())
        row = {"Variable": label}
        for name, heading in headings.items():
            _, squares, coverage = predict_last(n_test, coarse, fine, VARIANTS[name])
            row[heading] = f"{float(squares.mean()):.2f}"
            if name == "Default":
                row["Default coverage"] = coverage
        rows.append(row)
    write_table("bgl-reanalysis", rows)


def distribution_scores(predicted, observed, variable):
    """Compare each cell's distribution over time. Both arrays have a column a cell."""
    quantile_errors = np.quantile(predicted, PROBABILITIES, axis=0)
    quantile_errors -= np.quantile(observed, PROBABILITIES, axis=0)
    error = f"{np.abs(quantile_errors).mean():.2f}"
    ratio = f"{np.mean(predicted.var(axis=0) / observed.var(axis=0)):.2f}"
    if variable == "tas":
        return {"Temperature: variance ratio": ratio, "Quantile error, K": error}
    return {
        "Precipitation: variance ratio": ratio,
        "Quantile error, mm/day": error,
        "Wet days": wet_days(predicted),
    }


def wet_days(values):
    return f"{np.mean(values >= WET_DAY_MM):.1%}"


def ibicus_peers(variable, months):
    """Return each of ibicus's methods, with the groups of days that it corrects separately.

    Its running windows fail on data of one season. Their default lengths are 31 days for
    QuantileMapping and 91 for QuantileDeltaMapping, so months and whole winters stand in for them.
    """
    from ibicus.debias import QuantileDeltaMapping, QuantileMapping

    options = {"running_window_mode": False, "running_window_mode_over_years_of_cm_future": False}
    parametric = QuantileMapping.from_variable(variable, **options)
    empirical = QuantileMapping.from_variable(variable, mapping_type="nonparametric", **options)
    delta = QuantileDeltaMapping.from_variable(variable, **options)
    by_month = [months == month for month in np.unique(months)]
    return {
        "ibicus `QuantileMapping`": (parametric, by_month),
        "The same, nonparametric": (empirical, by_month),
        "ibicus `QuantileDeltaMapping`": (delta, [months > 0]),
    }


def apply_ibicus(peer, variable, observed, interpolated, train, test):
    """Return a peer's correction of ``interpolated[test]``, learnt from the rows ``train``."""
    slope, offset = TO_IBICUS[variable]
    arrays = (observed[train], interpolated[train], interpolated[test])
    with warnings.catch_warnings(action="ignore"):
        corrected = peer.apply(*(slope * a[..., None] + offset for a in arrays), progressbar=False)
    return (corrected[..., 0] - offset) / slope


def compare_distributions(variable):
    """Return each method's cells, and the default's coverage in each run of five winters."""
    fine = datasets.fetch_iberia(variable=variable)
    coarse = datasets.fetch_iberia("historical", variable=variable)
    winters = (fine.time.dt.year + (fine.time.dt.month == 12)).values
    folds = [(winters - winters.min()) // 5 == fold for fold in range(4)]
    cells = fine.notnull().all("time").values
    observed = fine.values[:, cells]

    # The peers do not interpolate, so they are given our interpolated fields.
    standard = BGLDownscaler(method="standard").fit(coarse, fine)
    interpolated = standard.interpolate(coarse).values[:, cells]
    predicted = {"Interpolated": interpolated}
    coverages = []
    for name, options in FREE_RUNNING_VARIANTS.items():
        predicted[name] = np.empty_like(observed)
        for test in folds:
            model = BGLDownscaler(**options).fit(coarse[~test], fine[~test])
            predicted[name][test] = model.predict(coarse[test]).values[:, cells]
            if name == "Default":
                distribution = model.predict_distribution(coarse[test])
                coverages.append(metrics.coverage(fine[test], distribution))
    for name, (peer, groups) in ibicus_peers(variable, fine.time.dt.month.values).items():
        predicted[name] = np.empty_like(observed)
        for test, group in product(folds, groups):
            arguments = (peer, variable, observed, interpolated, group & ~test, group & test)
            predicted[name][group & test] = apply_ibicus(*arguments)

    by_method = {
        name: distribution_scores(values, observed, variable) for name, values in predicted.items()
    }
    by_method["Observed"] = {"Wet days": wet_days(observed)} if variable == "pr" else {}
    return by_method, f"{min(coverages):.3f} to {max(coverages):.3f}"


def climate():
    """CNRM-CM5's twenty winters by distribution, with each run of five held out in turn."""
    temperature, temperature_coverage = compare_distributions("tas")
    precipitation, precipitation_coverage = compare_distributions("pr")
    rows = [{"Method": name} | temperature[name] | precipitation[name] for name in temperature]
    write_table("bgl-distributions", rows)

    past = datasets.fetch_iberia("historical")
    future = datasets.fetch_iberia("rcp85")
    model = BGLDownscaler().fit(past, datasets.fetch_iberia())
    row = {
        "Coverage of temperature": temperature_coverage,
        "Of precipitation": precipitation_coverage,
    }
    methods = {"CNRM-CM5's warming": model.interpolate, "Downscaled warming": model.predict}
    for heading, method in methods.items():
        row[heading] = f"{float(method(future).mean() - method(past).mean()):.2f} K"
    write_table("bgl-climate", [row])


def grid(n_x, n_y):
    x, y = np.meshgrid(np.linspace(0, 6, n_x), np.linspace(0, 4, n_y))
    return np.column_stack([x.ravel(), y.ravel()])


def scale():
    """Generated fields of the paper's size: 309,700 pixels, 35 coarse cells and 223 months."""
    generator = np.random.default_rng(0)
    fine = grid(652, 475)
    coarse = grid(7, 5)
    waves = generator.normal(0, 1.5, (2, 60))
    phases = generator.uniform(0, 7, 60)
    weights = generator.normal(size=(223, 60)) / (3 + np.linalg.norm(waves, axis=0) ** 3)
    dates = pd.date_range("2002-06-01", periods=223, freq="MS")
    X = pd.DataFrame(weights @ np.sin(coarse @ waves + phases).T + 25, dates)
    y = weights @ np.sin(fine @ waves + phases).T + 25
    for row in y:
        row += generator.normal(0, 0.05, len(row))

    fit_seconds, model = timed(BGLDownscaler(coarse, fine).fit, X[:187], y[:187])
    seconds, _ = timed(model.predict, X[187:], return_std=True)
    row = {
        "Fit": in_seconds(fit_seconds),
        "Peak memory": in_gib(peak_gib()),
        "A month with deviations": in_seconds(seconds / 36),
    }
    write_table("bgl-scale", [row], has_times=True)


if __name__ == "__main__":
    run_parts(by_name(tasmania, reanalysis, climate, scale))

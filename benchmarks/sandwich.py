"""SandwichSmoother: the paper's simulation and sizes, stations with holes, and long gaps."""

import time

import numpy as np
from common import by_name, cells_of, peak_gib, report, run_parts, scores, timed
from scipy.ndimage import uniform_filter
from tables import in_gib, in_seconds, write_table

from spatialest import SandwichSmoother, datasets, metrics
from spatialest.sandwich import smooth_array

PAPER_KNOTS = [175, 344, 694, 1031, 1388]
GAPS = {
    "entries": "10% of entries",
    "sites": "15% of sites",
    "outages": "Up to a third of the record, at 40% of sites",
    "regions": "Three regions, each for a sixth of the record",
    "times": "All sites, for runs of up to ten times",
}


def smooth_year(data):
    """The real month's mean, averaged over about 414 km, under a seasonal cycle and slow waves.

    The paper's 30 years are not distributed, so this stands in for its smoothed climatology.
    """
    monthly_mean = data.Y.mean(axis=1).reshape(data.shape)
    winter = uniform_filter(monthly_mean, 15, mode="nearest").reshape(-1, 1)
    phase = 2 * np.pi * np.arange(365) / 365
    return (
        winter + (30 - winter) * 0.4 * (1 - np.cos(phase)) + np.sin(6 * phase + data.X[:, :1] / 12)
    )


def write_jobs(*rows):
    write_table("sandwich-jobs", list(rows), has_times=True, update=True)


def job_row(job, model, seconds, result=""):
    n_knots = sum(map(len, model.knots_))
    return {"Job": job, "Knots": f"{n_knots:,}", "Fit": in_seconds(seconds), "Result": result}


def narccap():
    data = datasets.fetch_narccap()
    model = SandwichSmoother([50, 200, 800], 10, geometry="sphere")
    seconds = min(timed(model.fit, data.X, data.Y)[0] for _ in range(3))
    error = np.sqrt(np.mean((model.predict(data.X) - data.Y) ** 2))
    month = job_row("NARCCAP, 17,052 sites × 30 days", model, seconds, f"Fitted RMSE {error:.3f}")
    Y = smooth_year(data) + np.random.default_rng(0).normal(0, 3, (len(data.X), 365))
    seconds, model = timed(SandwichSmoother(PAPER_KNOTS, 35, geometry="sphere").fit, data.X, Y)
    write_jobs(month, job_row("17,052 sites × 365 days", model, seconds))


def simulation():
    data = datasets.fetch_narccap()
    generator = np.random.default_rng(0)
    truth = smooth_year(data)
    errors = {
        "A: normal": lambda: generator.normal(0, 3, truth.shape),
        "B: normal, varying in space": lambda: generator.normal(
            0, data.Y.std(axis=1, keepdims=True), truth.shape
        ),
        "C: t₈": lambda: generator.standard_t(8, truth.shape),
        "D: t₄": lambda: generator.standard_t(4, truth.shape),
    }
    rows = []
    for name, draw in errors.items():
        Y = truth + draw()
        fits = {}
        for order in (1, 2):
            array = smooth_array(
                Y.reshape(*data.shape, -1), n_basis=[60, 60, 35], penalty_order=[order, order, 2]
            )
            fits[f"Array, m = {order}"] = array.predict().reshape(truth.shape)
        for order in (1, 2):
            model = SandwichSmoother(PAPER_KNOTS[:3], 35, penalty_order=order, geometry="sphere")
            fits[f"1,213 knots, m = {order}"] = model.fit(data.X, Y).predict(data.X)
        cells = {label: f"{np.mean((fit - truth) ** 2):.4f}" for label, fit in fits.items()}
        rows.append({"Errors": name} | cells)
    write_table("sandwich-simulation", rows)


def stream():
    generator = np.random.default_rng(0)
    generating_seconds = []
    axes = np.meshgrid(np.linspace(-135, -55, 320), np.linspace(20, 65, 250))
    X = np.stack(axes, axis=-1).reshape(-1, 2)
    annual_mean = (25 - X[:, 1:] / 3 + np.sin(X[:, :1] / 5)).astype(np.float32)
    field = annual_mean - 10 * np.cos(np.arange(365, dtype=np.float32) / 58)
    noise = generator.standard_normal(field.size + 150_000, dtype=np.float32)

    def years():
        for year in range(150):
            started = time.perf_counter()
            block = field + noise[1000 * year :][: field.size].reshape(field.shape)
            generating_seconds.append(time.perf_counter() - started)
            yield block
            del block

    seconds, model = timed(SandwichSmoother(PAPER_KNOTS[:4], 35, geometry="sphere").fit, X, years())
    seconds -= sum(generating_seconds)
    n_bytes = sum(each.nbytes for each in model.coefficients_)
    result = f"{in_gib(peak_gib())} at peak; {n_bytes / 1e6:.0f} MB kept"
    write_jobs(job_row("80,000 sites × 365 days × 150 years, streamed", model, seconds, result))
    error = np.std(model.predict(X[::50], np.arange(365) + 365 * 77) - field[::50])
    report("One year against the true field", {"RMSE": error})


def stations():
    data = datasets.fetch_noaa_daily()
    generator = np.random.default_rng(1)
    rows = []
    for label, width in (("10% of entries", data.Y.shape[1]), ("10% of stations", 1)):
        hidden = generator.random((len(data.Y), width)) < 0.1
        given = np.where(hidden, np.nan, data.Y)
        truth = np.where(hidden, data.Y, np.nan)
        seconds, model = timed(SandwichSmoother(geometry="sphere").fit, data.X, given, data.times)
        baseline = np.sqrt(np.nanmean((truth - np.nanmean(given, axis=0)) ** 2))
        figures = scores(truth, model.predict_distribution(data.X))
        row = {
            "NOAA's daily maxima, default arguments": f"{label} hidden",
            "RMSE": f"{figures['RMSE']:.2f} °F",
            "Each day's mean": f"{baseline:.2f} °F",
            "Coverage": figures["Coverage"],
            "Fit": in_seconds(seconds),
        }
        rows.append(row)
    write_table("sandwich-stations", rows, has_times=True)


def real_series():
    """Yield a name, the sites and their series for small parts of four real sets."""
    noaa = datasets.fetch_noaa_daily()
    yield "NOAA", noaa.X, noaa.Y[:, 730:1095]
    for name, cube, step in (
        ("Iberia", datasets.fetch_iberia()[-180:], 2),
        ("Tasmania", datasets.fetch_tasmania()[-150:], 3),
    ):
        cube = cube.transpose("lat", "lon", "time")[::step, ::step]
        yield name, cells_of(cube), cube.values.reshape(-1, cube.shape[-1])
    narccap = datasets.fetch_narccap()
    is_kept = (np.indices(narccap.shape) % 5 == 0).all(axis=0).ravel()
    yield "NARCCAP", narccap.X[is_kept], narccap.Y[is_kept]


def hide(kind, X, n_times, generator):
    """Return the mask of one kind of gap."""
    hidden = np.zeros((len(X), n_times), dtype=bool)
    if kind == "entries":
        hidden = generator.random(hidden.shape) < 0.1
    elif kind == "sites":
        hidden[generator.random(len(X)) < 0.15] = True
    elif kind == "outages":
        for site in np.flatnonzero(generator.random(len(X)) < 0.4):
            length = generator.integers(n_times // 20 + 1, n_times // 3)
            start = generator.integers(n_times - length + 1)
            hidden[site, start : start + length] = True
    elif kind == "regions":
        for _ in range(3):
            distances = np.linalg.norm(X - generator.choice(X), axis=1)
            start = generator.integers(n_times - n_times // 6 + 1)
            hidden[distances < np.quantile(distances, 0.25), start : start + n_times // 6] = True
    else:
        length = min(10, n_times // 10)
        for start in range(generator.integers(1, 4 * length), n_times - length, 4 * length):
            hidden[:, start : start + length] = True
    return hidden


def gaps():
    rows = {kind: {"Hidden": label} for kind, label in GAPS.items()}
    for name, X, Y in real_series():
        has_data = ~np.isnan(Y).all(axis=1)
        X = X[has_data]
        Y = Y[has_data]
        for kind in GAPS:
            generator = np.random.default_rng(100)
            draws = []
            for _ in range(3):
                hidden = hide(kind, X, Y.shape[1], generator)
                model = SandwichSmoother(geometry="sphere").fit(X, np.where(hidden, np.nan, Y))
                predicted = model.predict_distribution(X)
                truth = np.where(hidden, Y, np.nan)
                coverages = [metrics.coverage(truth, predicted, level=p) for p in (0.95, 0.5)]
                draws.append([metrics.pmse(truth, predicted), *coverages])
            mse, wide, narrow = np.mean(draws, axis=0)
            report(f"{name}, {kind}", {"RMSE": np.sqrt(mse), "95%": wide, "50%": narrow})
            rows[kind][name] = f"{wide:.3f} / {narrow:.2f}"
    write_table("sandwich-gaps", list(rows.values()))


if __name__ == "__main__":
    run_parts(by_name(narccap, simulation, stream, stations, gaps))

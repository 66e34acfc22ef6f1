"""Stacks of days: real ones beside pyDINEOF and a straight line, and generated ones."""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pydineof
import stack_splits
import xarray as xr
from common import by_name, in_new_process, peak_gib, report, run_parts, scores, timed
from tables import README, in_gib, in_seconds, write_table

from spatialest import StackImputer, datasets
from spatialest import fill as fill_gaps
from spatialest.cli import main
from spatialest.distributions import Normal

MADRID_CLOUDS = (5, 8, 17, 27, 39, 50, 78, 94)
GENERATED_DAYS = 100


def compile_once():
    StackImputer().fit_transform(datasets.make_cloudy_stack(6, (30, 30)).cloudy, return_std=True)


def hidden_values(stack, test):
    return stack.transpose(*test.dims).values[test.notnull().values].astype(float)


def ours(train, test, include_noise=True, **options):
    """Return the seconds, the hidden values and their predictive distribution."""
    compile_once()
    seconds, (mean, std) = timed(
        StackImputer(**options).fit_transform, train, return_std=True, include_noise=include_noise
    )
    predicted = Normal(hidden_values(mean, test), hidden_values(std, test))
    return seconds, hidden_values(test, test), predicted


def dineof(train, test):
    """Return the seconds and the errors. Values that it leaves empty are not scored."""
    stack = train.rename(dict(zip(train.dims, ("time", "y", "x"), strict=True)))
    n_vectors = min(20, len(stack) - 1)  # pyDINEOF wants fewer than the days,
    n_modes = min(10, n_vectors - 6)  # and six more than the modes.
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, filled = timed(
            pydineof.run_2D, stack.reset_coords(drop=True), nev=n_modes, ncv=n_vectors
        )
    filled = filled.reindex_like(stack).transpose(*stack.dims)
    errors = hidden_values(train.copy(data=filled.values), test) - hidden_values(test, test)
    return seconds, errors[~np.isnan(errors)]


def line(train):
    """Return a straight line through each pixel's values, and its nearest value beyond them."""
    table = pd.DataFrame(train.values.reshape(len(train), -1), train[train.dims[0]].values)
    lines = table.interpolate("index", limit_direction="both")
    return train.copy(data=lines.to_numpy().reshape(train.shape))


def peer_row(name, errors, n_hidden):
    errors = errors[~np.isnan(errors)]
    if len(errors) < 0.995 * n_hidden:
        name += f", on the {len(errors) / n_hidden:.0%} that it fills"
    return {"Model": name, "RMSE": np.sqrt(np.mean(errors**2))}


def compare(label, train, test, **options):
    """Return our row, pyDINEOF's and the line's."""
    seconds, truth, predicted = ours(train, test, **options)
    our_row = {"Data": label, "Model": "`StackImputer`", "Time": in_seconds(seconds)}
    seconds, errors = dineof(train, test)
    return [
        our_row | scores(truth, predicted),
        peer_row("pyDINEOF", errors, len(truth)) | {"Time": in_seconds(seconds)},
        peer_row("A line", hidden_values(line(train), test) - truth, len(truth)),
    ]


def real():
    data = datasets.fetch_modis_august()
    rows = compare("A month of MODIS land temperature, K", data.train, data.test)
    headline = (
        {"Model": "", "Time": ""} | rows[1] | dict.fromkeys(["CRPS", "Coverage"], "No intervals")
    )
    our_row = {heading: rows[0][heading] for heading in headline}
    write_table("stack", [headline, our_row], README, has_times=True)

    stack = datasets.fetch_alboran()
    hidden = np.zeros(stack.shape, dtype=bool)
    hidden[:3] = stack[[4, 6, 5]].isnull()
    label = "Alboran days 0, 1 and 2 under the clouds of 4, 6 and 5, K"
    rows += compare(label, stack.where(~hidden), stack.where(hidden), where=stack.sea)
    label = "Two years of the sea around Tasmania under 65% cloud, K"
    rows += compare(label, *stack_splits.tasmania(), include_noise=False)
    for block in stack_splits.CARBON_MONOXIDE_BLOCKS:
        label = f"Sentinel-5P carbon monoxide, block {block}, mmol/m²"
        rows += compare(label, *stack_splits.carbon_monoxide(block))
    rows += compare("Salton Sea reflectance, every other clear day", *stack_splits.salton())
    write_table("stacks-real", rows, has_times=True)


def daily():
    """Take in each day of Tasmania, and fill it from the past alone."""
    train, test = stack_splits.tasmania()
    imputer = StackImputer().fit(train[:30])
    results = []
    for day in range(30, len(train)):
        imputer.partial_fit(train[day])
        results.append(imputer.transform(train[day], return_std=True, include_noise=False))
    test = test[30:]
    mean, std = (
        hidden_values(xr.concat(each, "time"), test) for each in zip(*results, strict=True)
    )
    truth = hidden_values(test, test)
    last = pd.DataFrame(train.values.reshape(len(train), -1)).ffill().to_numpy()
    errors = hidden_values(train.copy(data=last.reshape(train.shape))[30:], test) - truth
    rows = [
        {"Model": "`StackImputer`"} | scores(truth, Normal(mean, std)),
        peer_row("The last clear value", errors, len(truth)),
    ]
    write_table("stacks-daily", rows)


def stations():
    train, test = stack_splits.beijing()
    seconds, truth, predicted = ours(train, test)
    results = {"`StackImputer`": (seconds, predicted)}
    for name, method in (("`fill`", None), ("`fill` with the NN-RCM", "nnrcm")):
        seconds, filled = timed(fill_gaps, train, method=method, include_noise=True)
        results[name] = (
            seconds,
            Normal(*(hidden_values(filled[v], test) for v in ("pm25", "pm25_std"))),
        )
    rows = []
    for name, (seconds, predicted) in results.items():
        error = np.mean(np.abs(predicted.mean - truth))
        rows.append(
            {"Model": name, "Time": in_seconds(seconds), "MAE": error} | scores(truth, predicted)
        )
    errors = hidden_values(line(train), test) - truth
    rows.append(peer_row("A line", errors, len(truth)) | {"MAE": np.mean(np.abs(errors))})
    write_table("stacks-stations", rows, has_times=True)


def madrid():
    errors = {}
    peer_errors = {}
    coverages = {}
    counts = []
    for percent in MADRID_CLOUDS:
        data = datasets.fetch_madrid(percent)
        seconds, truth, predicted = ours(data.train, data.test)
        peer_seconds, differences = dineof(data.train, data.test)
        heading = f"{percent}%"
        report(heading, {"seconds": seconds, "pyDINEOF's": peer_seconds})
        errors[heading] = np.mean(np.abs(truth - predicted.mean))
        peer_errors[heading] = np.mean(np.abs(differences))
        coverages[heading] = scores(truth, predicted)["Coverage"]
        counts.append(len(truth))

    def row(label, figures, weights=None):
        return {"Cloud": label, **figures, "All": np.average([*figures.values()], weights=weights)}

    rows = [
        row("`StackImputer`, MAE in K", errors),
        row("pyDINEOF, MAE in K", peer_errors),
        row("`StackImputer`'s coverage", coverages, counts),
    ]
    write_table("stacks-madrid", rows)


def generated(n_days=GENERATED_DAYS):
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(__file__, "--write", folder, n_days)
        figures = in_new_process(__file__, "--fill", folder)
    report(f"{n_days} days", figures)
    row = {
        "Generated days": f"{n_days:,}",
        "Time": in_seconds(figures["seconds"]),
        "Peak memory": in_gib(figures["peak GiB"]),
    }
    write_table("stacks-generated", [row], has_times=True, update=True)


def longer():
    generated(10 * GENERATED_DAYS)


def write(folder, n_days):
    data = datasets.make_cloudy_stack(int(n_days), (500, 500))
    data.cloudy.to_netcdf(Path(folder) / "stack.nc")
    np.save(Path(folder) / "truth.npy", data.truth[::10])
    return {}


def fill(folder):
    folder = Path(folder)
    seconds, status = timed(
        main, ["fill", "-q", str(folder / "stack.nc"), "-o", str(folder / "out.nc")]
    )
    assert status == 0
    figures = {"seconds": seconds, "peak GiB": peak_gib()}
    with netCDF4.Dataset(folder / "out.nc") as file:
        errors = file["temperature"][::10] - np.load(folder / "truth.npy")
        gaps = file["temperature_flag"][::10] == 0
    return figures | {"RMSE": float(np.sqrt(np.mean(errors[gaps] ** 2)))}


if __name__ == "__main__":
    in_own_process = {"--write": write, "--fill": fill}
    if sys.argv[1:2] and sys.argv[1] in in_own_process:
        print(json.dumps(in_own_process[sys.argv[1]](*sys.argv[2:])))
    else:
        run_parts(
            by_name(real, daily, stations, madrid, generated, longer),
            ["real", "daily", "stations", "madrid", "generated"],
        )

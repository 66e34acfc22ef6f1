"""Stacks of days: three real ones beside pyDINEOF, and generated ones of two lengths."""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pydineof
from common import by_name, in_new_process, peak_gib, report, run_parts, scores, timed
from tables import README, in_gib, in_seconds, write_table

from spatialest import StackImputer, datasets
from spatialest.cli import main
from spatialest.distributions import Normal

MADRID_CLOUDS = (5, 8, 17, 27, 39, 50, 78, 94)
GENERATED_DAYS = 100


def hidden_values(stack, test):
    return stack.transpose(*test.dims).values[test.notnull().values].astype(float)


def ours(train, test, **options):
    """Return the seconds, the hidden values and their predictive distribution."""
    StackImputer().fit_transform(datasets.make_cloudy_stack(3, (30, 30)).cloudy)  # Compiles.
    seconds, (mean, std) = timed(StackImputer(**options).fit_transform, train, return_std=True)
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


def compare(train, test, **options):
    """Return our row and pyDINEOF's."""
    seconds, truth, predicted = ours(train, test, **options)
    our_row = {"Model": "`StackImputer`", "Time": in_seconds(seconds)} | scores(truth, predicted)
    seconds, errors = dineof(train, test)
    peer = "pyDINEOF"
    share = len(errors) / len(truth)
    if share < 0.995:
        peer += f", on the {share:.0%} that it fills"
    peer_row = {"Model": peer, "Time": in_seconds(seconds), "RMSE": np.sqrt(np.mean(errors**2))}
    return our_row, peer_row


def real():
    data = datasets.fetch_modis_august()
    our_row, peer_row = compare(data.train, data.test)
    no_intervals = dict.fromkeys(["CRPS", "Coverage"], "No intervals")
    write_table("stack", [peer_row | no_intervals, our_row], README, has_times=True)
    rows = [{"Data": "A month of MODIS land temperature, K"} | our_row, peer_row]

    stack = datasets.fetch_alboran()
    hidden = np.zeros(stack.shape, dtype=bool)
    hidden[:3] = stack[[4, 6, 5]].isnull()
    our_row, peer_row = compare(stack.where(~hidden), stack.where(hidden), where=stack.sea)
    rows.append({"Data": "Alboran days 0, 1 and 2 under the clouds of 4, 6 and 5, K"} | our_row)
    rows.append(peer_row)
    write_table("stacks-real", rows, has_times=True)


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
        run_parts(by_name(real, madrid, generated, longer), ["real", "madrid", "generated"])

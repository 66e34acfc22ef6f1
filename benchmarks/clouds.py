"""Cloud screening: a real granule, and clear scenes that are given cold fringes."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from common import by_name, cells_of, run_parts, timed
from scipy import ndimage
from tables import in_seconds, write_table

import spatialest
from spatialest import datasets
from spatialest.cli import main
from spatialest.geometry._barriers import is_land


def granule():
    path = datasets.fetch_ghrsst("modis")
    is_land(np.zeros((1, 2)))
    spatialest.fill(datasets.fetch_alboran()[7])  # Compiles.
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "map.nc"
        for flags in ([], ["--clouds", "keep", "--no-land"]):
            seconds, _ = timed(main, ["fill", "-q", str(path), "-o", str(output), *flags])
            filled = xr.load_dataset(output).sea_surface_temperature
            values = filled.values.ravel()
            land = is_land(cells_of(filled))
            sea = values[~land & ~np.isnan(values)]
            row = {
                "Flags": f"`{' '.join(flags)}`" if flags else "Default",
                "Time": in_seconds(seconds),
                "Mapped cells on land": f"{land[~np.isnan(values)].mean():.1%}",
                "Coldest sea": f"{sea.min():.1f} K",
                "Sea below 275 K": f"{np.mean(sea < 275):.0%}",
            }
            rows.append(row)
    write_table("clouds-granule", rows, has_times=True)


def clear_scenes():
    """Yield a name, a scene and clouds to lay over it."""
    alboran = datasets.fetch_alboran()
    for day, cloudy_day in ((0, 4), (1, 6)):
        gaps = alboran[cloudy_day].isnull() & alboran.sea
        yield f"Alboran day {day}, clouds of day {cloudy_day}", alboran[day], gaps.values
    peru = datasets.fetch_peru()[2, 150:351, 250:551]
    generated = datasets.make_cloudy_sst(peru.shape)
    yield "Peru, generated clouds", peru, np.isnan(generated.y).reshape(peru.shape)
    yield "Peru, one cloud on the coast", peru, alboran[4].isnull().values & alboran.sea.values


def error_under(gaps, truth, data, clouds):
    filled = spatialest.fill(data, clouds=clouds)[data.name]
    return float(np.sqrt(np.nanmean((filled - truth).values[gaps] ** 2)))


def fringes():
    generator = np.random.default_rng(0)
    rows = []
    for name, truth, gaps in clear_scenes():
        clean = truth.where(~gaps)
        distance = ndimage.distance_transform_edt(~gaps)
        even = clean.copy(data=clean - 3.0 * (distance <= 2))
        ragged = clean.copy(data=clean - generator.uniform(1, 5, gaps.shape) * (distance <= 2))
        baseline = error_under(gaps, truth, clean, "keep")
        cases = {
            "No chill, screened": (clean, "auto"),
            "Even, kept": (even, "keep"),
            "Even, exact": (clean.where(distance > 2), "keep"),
            "Even, screened": (even, "auto"),
            "Ragged, screened": (ragged, "auto"),
        }
        row = {"Scene": name}
        for heading, (data, clouds) in cases.items():
            row[heading] = f"{error_under(gaps, truth, data, clouds) / baseline:.2f}"
        rows.append(row)
    write_table("clouds-fringes", rows)


if __name__ == "__main__":
    run_parts(by_name(granule, fringes))

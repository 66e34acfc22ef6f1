"""Hold-outs of the stacks that `spatialest.datasets` has no split for.

Each function returns the stack with its gaps, and the truth, which is NaN where it is not scored.
"""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy import ndimage

from spatialest.datasets._download import local_path, registered_files

CARBON_MONOXIDE_BLOCKS = ("10_3_17", "11_7_18", "11_8_6")


def daily_images(values, start):
    coords = {"time": pd.date_range(start, periods=len(values))}
    coords |= {"y": np.arange(float(values.shape[1])), "x": np.arange(float(values.shape[2]))}
    return xr.DataArray(values, coords, name="value")


def bands(name):
    with warnings.catch_warnings(action="ignore"), rasterio.open(local_path(name)) as file:
        return file.read(masked=True).astype(float).filled(np.nan)


def tasmania():
    """2015 and 2016, with noise of 0.15 K, under ragged clouds that partly last a day."""
    years = []
    for year in (2015, 2016):
        with netCDF4.Dataset(local_path(f"tasmania/sst_{year}.mat")) as file:
            years.append(np.ma.filled(file[f"sst_{year}"][:], np.nan))
    truth = daily_images(np.concatenate(years), "2015")
    generator = np.random.default_rng(0)
    cover = np.zeros(truth.shape[1:])
    clear = []
    for _ in truth:
        fresh = 0
        for width, weight in ((5, 1), (1.25, 0.3)):
            field = ndimage.gaussian_filter(generator.normal(size=cover.shape), width, mode="wrap")
            fresh = fresh + weight * field / field.std()
        cover = cover / 2 + np.sqrt(0.75) * fresh
        clear.append(cover > np.quantile(cover, generator.beta(2.6, 1.4)))
    noisy = truth + np.random.default_rng(1).normal(0, 0.15, truth.shape)
    return noisy.where(np.array(clear)), truth.where(~np.array(clear))


def carbon_monoxide(block):
    def masked(values, mask):
        images = daily_images(1000 * bands(f"s5p/{values}_{block}.tif"), "2021")
        return images.where(bands(f"s5p/{mask}_{block}.tif") == 1)

    return masked("X", "MASK"), masked("Y", "VALMASK")


def salton():
    stack = daily_images(np.concatenate([*map(bands, registered_files("salton"))]), "2020-10-01")
    clear = stack.time[stack.notnull().mean(("y", "x")) > 0.9]
    hidden = stack.time.isin(clear[1:-1:2])
    return stack.where(~hidden), stack.where(hidden)


def beijing():
    places = pd.read_csv(local_path("aqi36/pm25_latlng.txt"))
    coords = {"lon": ("station", places.longitude), "lat": ("station", places.latitude)}

    def records(kind):
        table = pd.read_csv(local_path(f"aqi36/pm25_{kind}.txt"), index_col=0, parse_dates=True)
        times = {"time": table.index.to_numpy()}
        return xr.DataArray(table.to_numpy(float), coords | times, ("time", "station"), "pm25")

    train = records("missing")
    return train, records("ground").where(train.isnull() & (train.time.dt.month % 3 == 0))

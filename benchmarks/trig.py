"""TrigInterpolator: gap filling, screening, sub-pixel variability, and the paper's sizes."""

import numpy as np
import pandas as pd
from common import QUICK, by_name, cells_of, peak_gib, run_parts, scores, timed
from scipy.interpolate import griddata
from tables import in_gib, in_seconds, write_table

from spatialest import TrigInterpolator, datasets, io
from spatialest.geometry import KM_PER_DEGREE

# A quick run divides each side of the scene and of the grid, and the degree, by this.
SHRINK = 4 if QUICK else 1
N_SCENE_PIXELS = 5_172_397 // SHRINK**2  # As in section 5 of the paper.


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def alboran():
    """Day 0 under later days' clouds, beside SciPy's linear interpolation."""
    sst = datasets.fetch_alboran()
    X = cells_of(sst)
    y = sst[0].values.ravel()
    rows = []
    for day in (4, 5):
        is_hidden = np.isnan(sst[day].values.ravel())
        train = ~np.isnan(y) & ~is_hidden
        test = ~np.isnan(y) & is_hidden
        linear = griddata(X[train], y[train], X[test], "linear")
        nearest = griddata(X[train], y[train], X[test], "nearest")
        model = TrigInterpolator().fit(X[train], y[train])
        figures = scores(y[test], model.predict_distribution(X[test]))
        peer_rmse = rmse(np.where(np.isnan(linear), nearest, linear) - y[test])
        row = {
            "Clouds of": f"Day {day}",
            "RMSE": f"{figures['RMSE']:.3f} K",
            "SciPy's": f"{peer_rmse:.3f} K",
            "Coverage": figures["Coverage"],
        }
        rows.append(row)
    write_table("trig-alboran", rows)


def screening():
    """Stripes of 0.1 K and 1% cold outliers, in a generated scene."""
    generator = np.random.default_rng(1)
    scene = datasets.make_cloudy_sst(noise=0.0025, random_state=1)
    is_cold = (generator.random(len(scene.y)) < 0.01) & ~np.isnan(scene.y)
    rows = []
    for period in (2, 4, 10):
        by_line = np.where(np.arange(len(scene.lat)) % period < period / 2, 0.1, -0.1)
        stripes = np.repeat(by_line, len(scene.lon))
        y = scene.y + stripes - np.where(is_cold, generator.uniform(1, 3, len(is_cold)), 0)
        model = TrigInterpolator(screen=0.99).fit(scene.X, y)
        kept = ~np.isnan(y) & ~is_cold
        correlation = np.corrcoef(model.misfit_[kept], stripes[kept])[0, 1]
        row = {
            "Period of the stripes": f"{period} pixels",
            "Their correlation with the misfit": f"{correlation:.2f}",
            "Outliers found": f"{model.outlier_mask_[is_cold].mean():.0%}",
        }
        rows.append(row)
    write_table("trig-screening", rows)


def variability():
    """Boxes at least 90% full, since the sample variance of a cloudy box sees only part of it."""
    swath = io.read(datasets.fetch_ghrsst("modis"))
    model = TrigInterpolator(geometry="sphere").fit(swath.X, swath.y)
    rows = []
    for size in (5, 25):
        height = size / KM_PER_DEGREE
        lat = (np.floor(swath.X[:, 1] / height) + 0.5) * height
        width = height / np.cos(np.radians(lat))
        lon = (np.floor(swath.X[:, 0] / width) + 0.5) * width
        pixels = pd.DataFrame({"lon": lon, "lat": lat, "y": swath.y})
        boxes = pixels.groupby(["lon", "lat"])["y"].agg(["mean", "var", "count", "size"])
        boxes = boxes[(boxes["count"] >= 0.9 * boxes["size"]) & (boxes["count"] >= size**2 / 3)]
        _, variance = model.box_moments(boxes.index.to_frame().to_numpy(), size)
        row = {
            "Nearly full boxes on the MODIS granule": f"{size} km",
            "Boxes": f"{len(boxes):,}",
            "Median variance": f"{np.median(variance):.3f} K²",
            "Direct sample variance": f"{boxes['var'].median():.3f} K²",
            "Correlation of logs": np.corrcoef(np.log(variance), np.log(boxes["var"] + 1e-6))[0, 1],
        }
        rows.append(row)
    write_table("trig-variability", rows)


def scene_field(lon, lat):
    eddies = np.sin(lon + 2 * np.sin(lat / 2)) + 0.2 * np.sin(9 * lat) * np.cos(7 * lon)
    return 295 + lat / 5 + eddies


def clear_pixels():
    """The longitudes and latitudes of a slanted, cloudy scene of 42° × 44°."""
    steps = np.linspace(0, 1, 2700 // SHRINK)
    across, along = np.meshgrid(steps, steps)
    lon = (-34 + 38 * across + 4 * along).ravel()
    lat = (-40 + 42 * along + 2 * across).ravel()
    cloud = np.sin(lon + np.cos(3 * lat)) * np.sin(lat * 0.8 + np.sin(2 * lon))
    cloud += 0.2 * np.sin(11 * lon + 5 * lat)
    clear = np.sort(np.argpartition(cloud, N_SCENE_PIXELS)[:N_SCENE_PIXELS])
    return np.column_stack([lon[clear], lat[clear]])


def scale():
    """The paper's sizes: 5.17 million pixels onto 4,300 × 4,500 cells."""
    X = clear_pixels()
    y = scene_field(*X.T) + np.random.default_rng(0).normal(0, 0.1, len(X))
    lon = np.linspace(-34, 8, 4300 // SHRINK)
    lat = np.linspace(-40, 4, 4500 // SHRINK)
    degree = 1024 // SHRINK
    TrigInterpolator(geometry="sphere").fit(X[::200], y[::200])  # Compiles.
    fit_seconds, model = timed(TrigInterpolator(degree, geometry="sphere").fit, X, y)
    grid_seconds, grid = timed(model.predict_on_axes, [lon, lat])
    peak = peak_gib()
    peer_seconds, linear = timed(griddata, X, y, (lon[None], lat[:, None]))
    truth = scene_field(lon, lat[:, None])
    inside = ~np.isnan(linear)
    job = f"{len(X) / 1e6:.2f} million generated pixels onto {grid.size / 1e6:.2f} million cells"
    ours = {
        job: f"`TrigInterpolator({degree})`",
        "Fit": in_seconds(fit_seconds),
        "Grid": in_seconds(grid_seconds),
        "RMSE": rmse((grid - truth)[inside]),
        "Peak memory": in_gib(peak),
    }
    peer = {
        job: "SciPy's `griddata`, in the same run",
        "Fit": f"{in_seconds(peer_seconds)} for both",
        "RMSE": rmse((linear - truth)[inside]),
    }
    write_table("trig-scale", [ours, peer], has_times=True)


if __name__ == "__main__":
    run_parts(by_name(alboran, screening, variability, scale))

"""TrigInterpolator: gap filling, screening, sub-pixel variability, and the paper's sizes."""

import numpy as np
import pandas as pd
from common import cells_of, peak_gib, report, run_parts, scores, timed
from scipy.interpolate import griddata

from spatialest import TrigInterpolator, datasets, io
from spatialest.geometry import KM_PER_DEGREE


def alboran():
    sst = datasets.fetch_alboran()
    X, y = cells_of(sst), sst[0].values.ravel()
    for day in (4, 5):
        hidden = np.isnan(sst[day].values.ravel())
        train, test = ~np.isnan(y) & ~hidden, ~np.isnan(y) & hidden
        linear, nearest = (
            griddata(X[train], y[train], X[test], kind) for kind in ("linear", "nearest")
        )
        error = np.sqrt(np.mean((np.where(np.isnan(linear), nearest, linear) - y[test]) ** 2))
        seconds, model = timed(TrigInterpolator().fit, X[train], y[train])
        ours = scores(y[test], model.predict_distribution(X[test]))
        report(
            f"Alboran under day {day}",
            ours | {"linear RMSE": error, "ratio": ours["RMSE"] / error, "fit s": seconds},
        )


def screening():
    generator, scene = (
        np.random.default_rng(1),
        datasets.make_cloudy_sst(noise=0.0025, random_state=1),
    )
    is_cold = (generator.random(len(scene.y)) < 0.01) & ~np.isnan(scene.y)
    for period in (2, 4, 10):
        stripes = np.repeat(
            np.where(np.arange(len(scene.lat)) % period < period / 2, 0.1, -0.1), len(scene.lon)
        )
        y = scene.y + stripes - is_cold * generator.uniform(1, 3, len(is_cold))
        model = TrigInterpolator(screen=0.99).fit(scene.X, y)
        kept = ~np.isnan(y) & ~is_cold
        shown = np.corrcoef(model.misfit_[kept], stripes[kept])[0, 1]
        report(
            f"stripes of period {period}",
            {
                "misfit's correlation with them": shown,
                "outliers found": model.outlier_mask_[is_cold].mean(),
            },
        )


def variability():
    """Boxes at least 90% full, since the sample variance of a cloudy box sees only part of it."""
    swath = io.read(datasets.fetch_ghrsst("modis"))
    seconds, model = timed(TrigInterpolator(geometry="sphere").fit, swath.X, swath.y)
    report("MODIS", {"fit s": seconds, "degree": model.degree_, "noise": model.noise_})
    for size in (5, 25):
        row = np.floor(swath.X[:, 1] * KM_PER_DEGREE / size) + 0.5
        width = size / KM_PER_DEGREE / np.cos(np.radians(lat := row * size / KM_PER_DEGREE))
        pixels = pd.DataFrame(
            {"lon": (np.floor(swath.X[:, 0] / width) + 0.5) * width, "lat": lat, "y": swath.y}
        )
        boxes = pixels.groupby(["lon", "lat"])["y"].agg(["mean", "var", "count", "size"])
        boxes = boxes[(boxes["count"] >= 0.9 * boxes["size"]) & (boxes["count"] >= size**2 / 3)]
        mean, variance = model.box_moments(boxes.index.to_frame().to_numpy(), size)
        figures = {
            "boxes": len(boxes),
            "median variance": np.median(variance),
            "direct": boxes["var"].median(),
        }
        figures |= {
            "correlation of logs": np.corrcoef(np.log(variance), np.log(boxes["var"] + 1e-6))[0, 1]
        }
        report(
            f"{size} km",
            figures | {"mean absolute difference of means": np.abs(mean - boxes["mean"]).mean()},
        )


def scale():
    """A 42° × 44° scene of 5.17 million slanted pixels with clouds, onto 4,300 × 4,500 cells."""

    def field(lon, lat):
        return (
            295
            + lat / 5
            + np.sin(lon + 2 * np.sin(lat / 2))
            + 0.2 * np.sin(9 * lat) * np.cos(7 * lon)
        )

    generator = np.random.default_rng(0)
    across, along = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0, 1, 2700)] * 2))
    lon, lat = -34 + 38 * across + 4 * along, -40 + 42 * along + 2 * across
    cloud = np.sin(lon + np.cos(3 * lat)) * np.sin(lat * 0.8 + np.sin(2 * lon)) + 0.2 * np.sin(
        11 * lon + 5 * lat
    )
    clear = np.sort(np.argpartition(cloud, 5_172_397)[:5_172_397])
    X = np.column_stack([lon[clear], lat[clear]])
    y, axes = (
        field(*X.T) + generator.normal(0, 0.1, len(X)),
        [np.linspace(-34, 8, 4300), np.linspace(-40, 4, 4500)],
    )
    del across, along, lon, lat, cloud, clear
    fit_seconds, model = timed(TrigInterpolator(1024, geometry="sphere").fit, X, y)
    grid_seconds, grid = timed(model.predict_on_axes, axes)
    figures = {"fit s": fit_seconds, "grid s": grid_seconds, "peak GiB": peak_gib()}
    seconds, linear = timed(griddata, X, y, (axes[0][None], axes[1][:, None]))
    truth, inside = field(axes[0], axes[1][:, None]), ~np.isnan(linear)
    report("ours", figures | {"RMSE": np.sqrt(np.mean((grid - truth)[inside] ** 2))})
    report(
        "griddata", {"seconds": seconds, "RMSE": np.sqrt(np.mean((linear - truth)[inside] ** 2))}
    )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (alboran, screening, variability, scale)})

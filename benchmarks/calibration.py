"""The coverage of 95% and 50% intervals: each estimator, with defaults, on each real set.

The smoother's and the downscaler's cases are `sandwich.py gaps` and `bgl.py`, and those of the
stack imputer `stacks.py`.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import report, run_parts
from sklearn.base import clone
from tables import write_table

from spatialest import MRAGaussianProcess, NNRCMRegressor, TrigInterpolator, datasets, io, metrics

MAX_ROWS = {"plane": 12_000, "sphere": 5000}
N_BLOCKS = 8
N_BLOCK_FOLDS = 4
ESTIMATORS = {
    "mra": MRAGaussianProcess(),
    "nonstationary": MRAGaussianProcess(nonstationary=True),
    "nnrcm": NNRCMRegressor(),
    "trig": TrigInterpolator(),
}
HEADINGS = {
    "mra": "M-RA",
    "nonstationary": "Nonstationary",
    "nnrcm": "NN-RCM",
    "trig": "Interpolator",
}


def block_splits(X, y, n_rows):
    """Yield X, y and the rows to hide, such that each block is hidden once."""
    generator = np.random.default_rng(N_BLOCKS)
    rows = np.sort(generator.permutation(np.flatnonzero(~np.isnan(y)))[:n_rows])
    X = X[rows]
    cells = np.minimum(N_BLOCKS * (X - X.min(axis=0)) / np.ptp(X, axis=0), N_BLOCKS - 1)
    _, blocks = np.unique(cells.astype(int) @ [1, N_BLOCKS], return_inverse=True)
    folds = generator.permutation(blocks.max() + 1) % N_BLOCK_FOLDS
    for fold in range(N_BLOCK_FOLDS):
        yield X, y[rows], folds[blocks] == fold


def cloud_splits(stack, covariate=None, n_days=5):
    """Yield X, y and the rows to hide: the clearest days, under the clouds of cloudier ones."""
    images = np.asarray(stack, dtype=float).reshape(len(stack), -1)
    columns = list(np.indices(stack.shape[1:]))
    if covariate is not None:
        columns.append(np.asarray(covariate))
    X = np.column_stack([column.ravel() for column in columns])
    clearest_first = np.argsort(np.isnan(images).sum(axis=1), kind="stable")
    is_seen = ~np.isnan(images).all(axis=0)
    cloud_cover = np.isnan(images[:, is_seen]).mean(axis=1)
    cloudy = np.argsort(np.abs(cloud_cover - 0.5), kind="stable")
    cloudy = [day for day in cloudy if day not in clearest_first[:n_days]]
    for day, cloudy_day in zip(clearest_first[:n_days], cloudy, strict=False):
        is_clear = ~np.isnan(images[day])
        yield X[is_clear], images[day, is_clear], np.isnan(images[cloudy_day, is_clear])


def spatial_cases():
    """Yield a label, a geometry and splits. No published test set is used."""
    yield "Alboran, clouds", "plane", cloud_splits(datasets.fetch_alboran()[1:], n_days=4)
    yield "MODIS August, clouds", "plane", cloud_splits(datasets.fetch_modis_august().train)
    madrid = datasets.fetch_madrid()
    yield "Madrid, with elevation, clouds", "plane", cloud_splits(madrid.train, madrid.elevation)

    point_sets = {}
    training_sets = {
        "Heaton": datasets.fetch_heaton(),
        "Houses": datasets.fetch_houses(),
        "SIC 2004": datasets.fetch_sic2004(),
    }
    for name, data in training_sets.items():
        point_sets[name] = ("plane", data.X_train, data.y_train)
    on_sphere = {
        "MODIS swath": io.read(datasets.fetch_ghrsst("modis")),
        "AMSR2": io.read(datasets.fetch_ghrsst("amsr2")),
        "VIIRS": io.read(datasets.fetch_ghrsst("viirs")),
        "Mediterranean": datasets.fetch_mediterranean(),
        "AIRS": datasets.fetch_airs(),
        "Jason-3": datasets.fetch_jason3(),
    }
    for name, data in on_sphere.items():
        point_sets[name] = ("sphere", data.X, data.y)
    for name, (geometry, X, y) in point_sets.items():
        splits = block_splits(np.asarray(X), np.asarray(y), MAX_ROWS[geometry])
        yield f"{name}, blocks", geometry, splits


def calibrate(name):
    """Write one estimator's column, from all the hidden rows of each case."""
    rows = []
    for label, geometry, splits in spatial_cases():
        by_split = []
        counts = []
        for X, y, is_hidden in splits:
            model = clone(ESTIMATORS[name]).set_params(geometry=geometry)
            predicted = model.fit(X[~is_hidden], y[~is_hidden]).predict_distribution(X[is_hidden])
            figures = {
                "95%": metrics.coverage(y[is_hidden], predicted),
                "50%": metrics.coverage(y[is_hidden], predicted, 0.5),
                "CRPS": metrics.crps(y[is_hidden], predicted),
            }
            by_split.append(figures)
            counts.append(is_hidden.sum())
        pooled = pd.DataFrame(by_split).apply(np.average, weights=counts)
        report(f"{name}, {label}", pooled.to_dict())
        data, _, gaps = label.rpartition(", ")
        cell = f"{pooled['95%']:.3f} / {pooled['50%']:.2f}"
        rows.append({"Set": data, "Gaps": gaps.capitalize(), HEADINGS[name]: cell})
    write_table("calibration", rows, update=True)


if __name__ == "__main__":
    run_parts({name: partial(calibrate, name) for name in ESTIMATORS})

"""Real sets of points, each split into training and test rows."""

from functools import partial

import numpy as np
from common import QUICK
from sklearn.base import clone
from sklearn.utils import Bunch

from spatialest import datasets
from spatialest.model_selection import BlockKFold

N_QUICK_ROWS = 5000


def published(fetch, *arguments):
    return Bunch(**fetch(*arguments), geometry="plane")


def with_blocks_held_out(X, y, block_size):
    train, test = next(BlockKFold(5, block_size=block_size, geometry="sphere").split(X))
    return Bunch(
        X_train=X[train], y_train=y[train], X_test=X[test], y_test=y[test], geometry="sphere"
    )


def mediterranean():
    data = datasets.fetch_mediterranean()
    return with_blocks_held_out(data.X, data.y, 0.5)


def jason3():
    data = datasets.fetch_jason3()
    return with_blocks_held_out(data.X, data.y, 5.0)


def airs():
    data = datasets.fetch_airs()
    return with_blocks_held_out(data.X[data.day == 1], data.y[data.day == 1], 5.0)


SETS = {
    "Heaton": partial(published, datasets.fetch_heaton),
    "SIC 2004, routine day": partial(published, datasets.fetch_sic2004, "dayx"),
    "SIC 2004, simulated release": partial(published, datasets.fetch_sic2004, "joker"),
    "Houses, interpolation": partial(published, datasets.fetch_houses, "interpolation"),
    "Houses, extrapolation": partial(published, datasets.fetch_houses, "extrapolation"),
    "Mediterranean": mediterranean,
    "Jason-3": jason3,
    "AIRS, first day": airs,
}


def load(name):
    """Return a set, which a quick run thins."""
    data = SETS[name]()
    return thinned(data, N_QUICK_ROWS) if QUICK else data


def thinned(data, n_rows):
    """Return the set with at most so many training rows, and as many test rows."""
    generator = np.random.default_rng(0)
    result = Bunch(**data)
    for side in ("train", "test"):
        rows = np.sort(generator.permutation(len(data[f"y_{side}"]))[:n_rows])
        result[f"X_{side}"] = data[f"X_{side}"][rows]
        result[f"y_{side}"] = data[f"y_{side}"][rows]
    return result


def fit_and_predict(model, data):
    """Return the test rows' distribution under a fresh copy of one of our estimators."""
    model = clone(model).set_params(geometry=data.geometry)
    return model.fit(data.X_train, data.y_train).predict_distribution(data.X_test)

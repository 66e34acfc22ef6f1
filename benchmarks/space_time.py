"""Space and time: NOAA's stations, three KAUST simulations and five million rows.

The estimators have default arguments, and run beside GPBoost's ``matern_space_time``, which takes
minutes on each set.
"""

from functools import partial

import numpy as np
from common import peak_gib, report, run_parts, scores, timed
from sklearn.utils import Bunch
from tables import in_seconds, write_table

from spatialest import MRAGaussianProcess, NNRCMRegressor, datasets
from spatialest.distributions import Normal
from spatialest.geometry import SPHERE

ESTIMATORS = {"NN-RCM": NNRCMRegressor, "M-RA": MRAGaussianProcess}
KAUST_SETS = {2: "new places", 5: "random values", 8: "the last ten times"}


def split(X, y, is_test, geometry):
    return Bunch(
        X_train=X[~is_test],
        y_train=y[~is_test],
        X_test=X[is_test],
        y_test=y[is_test],
        geometry=geometry,
    )


def real_sets():
    """Yield each set's name and split. The columns are two coordinates and time."""
    data = datasets.fetch_noaa_daily()
    has_values = np.isfinite(data.Y).any(axis=1)
    Y = data.Y[has_values]
    station, day = np.nonzero(np.isfinite(Y))
    X = np.column_stack([data.X[has_values][station], day])
    name = "NOAA's daily maxima in °F, every fifth station hidden"
    yield name, split(X, Y[station, day], station % 5 == 0, "sphere")
    for number, hidden in KAUST_SETS.items():
        yield f"KAUST {number}, {hidden}", Bunch(**datasets.fetch_kaust(number), geometry="plane")


def gpboost(data):
    """Vecchia with ν = 1.5, 10 neighbours to fit and 40 to predict, and a constant mean."""
    from gpboost import GPModel

    def time_and_place(X):
        places = SPHERE.to_points(X[:, :2]) if data.geometry == "sphere" else X[:, :2]
        return np.column_stack([X[:, 2], places])

    model = GPModel(
        gp_coords=time_and_place(data.X_train),
        cov_function="matern_space_time",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=10,
    )
    model.fit(y=data.y_train, X=np.ones((len(data.y_train), 1)))
    model.set_prediction_data(num_neighbors_pred=40)
    answer = model.predict(
        gp_coords_pred=time_and_place(data.X_test),
        X_pred=np.ones((len(data.y_test), 1)),
        predict_var=True,
    )
    return Normal(answer["mu"], np.sqrt(answer["var"]))


def ours(estimator, data):
    model = ESTIMATORS[estimator](geometry=data.geometry, time=2)
    return model.fit(data.X_train, data.y_train).predict_distribution(data.X_test)


def compile_first(estimator):
    data = datasets.make_space_time(100, 50)
    ours(estimator, split(data.X, data.y, data.station == 0, "plane"))


def sets():
    for estimator in ESTIMATORS:
        compile_first(estimator)
    models = {name: partial(ours, name) for name in ESTIMATORS} | {"GPBoost": gpboost}
    rows = []
    for name, data in real_sets():
        first_cell = name
        for label, predict in models.items():
            seconds, predicted = timed(predict, data)
            figures = {"Fit and predict": in_seconds(seconds)} | scores(data.y_test, predicted)
            report(f"{name}, {label}", figures)
            rows.append({"Data": first_cell, "Model": label} | figures)
            first_cell = ""
    write_table("space-time", rows, has_times=True)


def large(estimator):
    """Print the figures of a fit to 5,000 stations. The peak includes making the data."""
    compile_first(estimator)
    data = datasets.make_space_time(5002, 1000)
    data = split(data.X, data.y, data.station < 2, "plane")
    seconds, model = timed(ESTIMATORS[estimator](time=2).fit, data.X_train, data.y_train)
    figures = {"rows": len(data.y_train), "fit s": seconds, "peak GiB": peak_gib()}
    report(estimator, figures | scores(data.y_test, model.predict_distribution(data.X_test)))


if __name__ == "__main__":
    parts = {
        "sets": sets,
        "large-nnrcm": partial(large, "NN-RCM"),
        "large-mra": partial(large, "M-RA"),
    }
    run_parts(parts, by_default=["sets"])

"""Accuracy on the real sets of points, plain and warped, beside GPBoost."""

import numpy as np
import pandas as pd
import point_sets
from common import by_name, report, run_parts, timed
from peers import GPBoost
from tables import write_table

from spatialest import (
    MRAGaussianProcess,
    NNRCMRegressor,
    TrigInterpolator,
    WarpedRegressor,
    datasets,
    metrics,
)

MODELS = {
    "M-RA": MRAGaussianProcess(),
    "Nonstationary": MRAGaussianProcess(nonstationary=True),
    "NN-RCM": NNRCMRegressor(),
    "Interpolator": TrigInterpolator(),
}
CHANCE_CLASSES = [0.1, 0.3, 0.5, 0.7, 0.9]


def warped_cell(data):
    """Return the transform that the NN-RCM is given automatically, and its CRPS."""
    model = NNRCMRegressor(geometry=data.geometry)
    plain_seconds, _ = timed(model.fit, data.X_train, data.y_train)
    seconds, auto = timed(WarpedRegressor(model).fit, data.X_train, data.y_train)
    report("Choosing a transform", {"plain fits": seconds / plain_seconds})
    if auto.warping_ is None:
        return "No transform"
    crps = metrics.crps(data.y_test, auto.predict_distribution(data.X_test))
    return f"{crps:#.4g}, with `{auto.warping_}`"


def sets():
    rows = []
    for name in point_sets.SETS:
        if name == "Heaton":  # It has a script of its own.
            continue
        data = point_sets.load(name)
        peer = GPBoost(data).fit(cov_function="exponential", num_neighbors=10)
        predictions = {"GPBoost": peer.predict()}
        for label, model in MODELS.items():
            predictions[label] = point_sets.fit_and_predict(model, data)
        row = {"Data": name}
        for label, predicted in predictions.items():
            row[label] = f"{metrics.crps(data.y_test, predicted):#.4g}"
        rows.append(row | {'NN-RCM with `warping="auto"`': warped_cell(data)})
    write_table("points", rows)


def cross_validate(model, rain):
    """Return a row for each gauge and day, predicted without the gauge's fold."""
    folds = []
    for fold in np.unique(rain.fold):
        train = rain.fold != fold
        test = ~train & ~np.isnan(rain.y)
        predicted = model.fit(rain.X[train], rain.y[train]).predict_distribution(rain.X[test])
        y = np.asarray(rain.y[test])
        columns = {
            "error": predicted.mean - y,
            "crps": predicted.crps(y),
            "chance": 1 - predicted.cdf(0),
            "is_wet": y > 0,
        }
        folds.append(pd.DataFrame(columns))
    return pd.concat(folds)


def catalonia():
    rain = datasets.fetch_catalonia()
    plain = NNRCMRegressor(geometry="sphere", time="date")
    models = {
        "`NNRCMRegressor`": plain,
        "The same in `WarpedRegressor(bounds=(0, None))`": WarpedRegressor(plain, bounds=(0, None)),
    }
    rows = []
    for label, model in models.items():
        days = cross_validate(model, rain)
        row = {
            "Model": label,
            "RMSE": np.sqrt(np.mean(days["error"] ** 2)),
            "MAE": days["error"].abs().mean(),
            "CRPS": days["crps"].mean(),
            "Brier score for rain": np.mean((days["chance"] - days["is_wet"]) ** 2),
        }
        rows.append(row)
    write_table("rain", rows)

    by_class = days.groupby(np.digitize(days["chance"], CHANCE_CLASSES)).mean()
    row = {"Predicted chance of rain": "Share of those days that were wet"}
    for chance, share in zip(by_class["chance"], by_class["is_wet"], strict=True):
        row[f"{chance:.2f}"] = f"{share:.2f}"
    write_table("rain-chance", [row])


if __name__ == "__main__":
    run_parts(by_name(sets, catalonia))

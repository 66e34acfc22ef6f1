"""Means and deviations on a large grid, by the NN-RCM and by the M-RA."""

import numpy as np
import point_sets
from common import QUICK, by_name, run_parts, timed
from tables import in_seconds, write_table

from spatialest import MRAGaussianProcess, NNRCMRegressor

SETS = ["SIC 2004, routine day", "Mediterranean", "Houses, interpolation", "Heaton"]
N_SIDE = 200 if QUICK else 1000


def grids():
    rows = []
    for name in SETS:
        data = point_sets.load(name)
        axes = np.linspace(data.X_train.min(axis=0), data.X_train.max(axis=0), N_SIDE).T
        cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        seconds = []
        for estimator in (MRAGaussianProcess, NNRCMRegressor):
            model = estimator(geometry=data.geometry).fit(data.X_train, data.y_train)
            model.predict(cells[::500], return_std=True)  # Compiles.
            seconds.append(timed(model.predict, cells, return_std=True)[0])
        row = {
            "Data": name,
            "Rows": f"{len(data.y_train):,}",
            "M-RA": in_seconds(seconds[0]),
            "NN-RCM": in_seconds(seconds[1]),
            "Ratio": f"{seconds[1] / seconds[0]:.1f}",
        }
        rows.append(row)
    write_table("grids", rows, has_times=True)


if __name__ == "__main__":
    run_parts(by_name(grids))

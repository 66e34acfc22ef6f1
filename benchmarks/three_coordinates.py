"""The cost of an M-RA fit with three coordinates, beside one with two."""

import time

import numpy as np
from common import by_name, run_parts
from tables import in_seconds, write_table

from spatialest import MRAGaussianProcess

N_ROWS = 2000
NOISE_STD = 0.1


def field(points):
    """Return 300 waves whose sum is close to a Matérn 5/2 process with a length scale of 0.3."""
    generator = np.random.default_rng([0, 1])
    waves = generator.normal(size=(points.shape[1], 300))
    waves /= 0.3 * np.sqrt(generator.chisquare(5, 300) / 5)
    phases = generator.uniform(0, 2 * np.pi, 300)
    return np.cos(points @ waves + phases).sum(axis=1) / np.sqrt(150)


def measure(points, units):
    """Return the CPU time of a fit at these points of the unit cube, and its error at others."""
    generator = np.random.default_rng(1)
    y = field(points) + generator.normal(0, NOISE_STD, len(points))
    model = MRAGaussianProcess(coords=list(range(len(units))), n_jobs=1)
    started = time.process_time()
    model.fit(points * units, y)
    seconds = time.process_time() - started
    new = generator.random((1000, len(units)))
    errors = model.predict(new * units) - field(new)
    return seconds, np.sqrt(np.mean(errors**2))


def cost():
    generator = np.random.default_rng(0)
    collars = np.repeat(generator.random((40, 2)), N_ROWS // 40, axis=0)
    boreholes = np.column_stack([collars, np.tile(np.linspace(0, 1, N_ROWS // 40), 40)])
    plane = generator.random((N_ROWS, 2))
    measure(plane, [1000, 1000])  # Compiles.
    results = {
        "A plane": measure(plane, [1000, 1000]),
        "40 boreholes": measure(boreholes, [1000, 1000, 100]),
        "A cube": measure(generator.random((N_ROWS, 3)), [1000, 1000, 100]),
    }
    rows = []
    for name, (seconds, error) in results.items():
        rows.append({f"{N_ROWS:,} rows in": name, "Fit": in_seconds(seconds), "RMSE": error})
    write_table("three-coordinates", rows, has_times=True)


if __name__ == "__main__":
    run_parts(by_name(cost))

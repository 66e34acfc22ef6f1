"""Two processes that run the same job at once on the same cores, beside one that runs alone."""

import json
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
from common import by_name, run_parts, timed
from tables import in_seconds, write_table

import spatialest
from spatialest import datasets

N_ROUNDS = 2


def scene_job(model):
    data = datasets.fetch_heaton()
    return lambda: model.fit(data.X_train, data.y_train).predict(data.X_test, return_std=True)


def series_job(model):
    data = datasets.fetch_narccap()
    model.set_params(geometry="sphere")
    return lambda: model.fit(data.X, data.Y).predict(data.X[::10], return_std=True)


def climate_job(model):
    coarse = datasets.fetch_iberia("reanalysis")
    fine = datasets.fetch_iberia()
    return lambda: model.fit(coarse, fine).predict(coarse, return_std=True)


def stack_job(model):
    return partial(model.fit_transform, datasets.fetch_alboran(), return_std=True)


JOBS = {
    "MRAGaussianProcess": scene_job,
    "NNRCMRegressor": scene_job,
    "TrigInterpolator": scene_job,
    "SandwichSmoother": series_job,
    "BGLDownscaler": climate_job,
    "StackImputer": stack_job,
}


def serve(name):
    """Run the job for each line of input, and answer with its seconds."""
    warnings.simplefilter("ignore")
    job = JOBS[name](getattr(spatialest, name)())
    for _ in sys.stdin:
        print(json.dumps(timed(job)[0]), flush=True)


def run_at_once(processes):
    for process in processes:
        print(file=process.stdin, flush=True)
    return np.mean([json.loads(process.stdout.readline()) for process in processes])


def two_at_once():
    rows = []
    for name in JOBS:
        command = [sys.executable, __file__, "--serve", name]
        start = partial(
            subprocess.Popen, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        with start() as first, start() as second:
            run_at_once([first, second])  # Compiles.
            rounds = [(run_at_once([first]), run_at_once([first, second])) for _ in range(N_ROUNDS)]
        alone, together = np.min(rounds, axis=0)
        row = {
            "Estimator": f"`{name}`",
            "Alone": in_seconds(alone),
            "Two at once": in_seconds(together),
            "Ratio": f"{together / alone:.1f}",
        }
        rows.append(row)
    write_table("sharing", rows, has_times=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2])
    else:
        run_parts(by_name(two_at_once))

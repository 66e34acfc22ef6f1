"""The import and a first job, with an empty compilation cache and then in a later process."""

import json
import os
import subprocess
import sys
import tempfile

from common import by_name, run_parts
from tables import in_seconds, write_table

ESTIMATORS = ["MRAGaussianProcess", "NNRCMRegressor", "TrigInterpolator"]
# So many rows give a deep tree, sampled blocks and patches, and so reach every compiled path.
SCRIPT = """
import json, time
moments = [time.perf_counter()]
import spatialest
moments.append(time.perf_counter())
import numpy, sklearn.base
moments.append(time.perf_counter())
model = spatialest.{name}()
moments.append(time.perf_counter())
X = numpy.random.default_rng(0).random((31_000, 3))
model.fit(X[1000:, :2], numpy.sin(9 * X[1000:, 0]) + X[1000:, 2])
model.predict(X[:1000, :2], return_std=True)
moments.append(time.perf_counter())
print(json.dumps(numpy.diff(moments).tolist()))
"""


def first_use():
    rows = []
    for name in ESTIMATORS:
        command = [sys.executable, "-c", SCRIPT.format(name=name)]
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            *_, first_job = json.loads(subprocess.check_output(command, env=env))
            package, sklearn, estimator, job = json.loads(subprocess.check_output(command, env=env))
        row = {
            "Estimator": f"`{name}`",
            "`import spatialest`": in_seconds(package),
            "Importing scikit-learn": in_seconds(sklearn),
            "Importing the estimator": in_seconds(estimator),
            "Job, empty cache": in_seconds(first_job),
            "Job, later processes": in_seconds(job),
        }
        rows.append(row)
    write_table("first-use", rows, has_times=True)


if __name__ == "__main__":
    run_parts(by_name(first_use))

"""The import and a small fit, with an empty compilation cache and then in a second process."""

import json
import os
import subprocess
import sys
import tempfile

SCRIPT = """
import json, time
started = time.perf_counter()
import numpy, spatialest
imported = time.perf_counter()
X = numpy.random.default_rng(0).random((2000, 3))
model = spatialest.{name}().fit(X[:, :2], numpy.sin(9 * X[:, 0]) + X[:, 2])
model.predict(X[:9, :2], return_std=True)
print(json.dumps([imported - started, time.perf_counter() - imported]))
"""

if __name__ == "__main__":
    for name in sys.argv[1:] or ["MRAGaussianProcess", "NNRCMRegressor"]:
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty cache", "second process"):
                command = [sys.executable, "-c", SCRIPT.format(name=name)]
                output = subprocess.check_output(
                    command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
                )
                importing, fitting = json.loads(output)
                print(f"{name}, {state}: import {importing:.1f} s, fit and predict {fitting:.1f} s")

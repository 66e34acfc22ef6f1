"""The wheel, installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys("xarray netCDF4 cftime pooch rdata matplotlib mpi4py".split()))
import spatialest
from spatialest.cli import main
assert spatialest.__file__.startswith(sys.argv[1])
X, y = spatialest.datasets.make_field(300, spatialest.kernels.Matern(1.0, 0.4), noise=0.01)
for name in "MRAGaussianProcess NNRCMRegressor TrigInterpolator SandwichSmoother".split():
    assert getattr(spatialest, name)().fit(X, y).score(X, y) > 0.9
data = spatialest.datasets.make_climate(5)
assert spatialest.BGLDownscaler().fit(data.X, data.y).score(data.X, data.y) > 0.9
assert main(["demo"]) == 1
"""


def test_a_read_only_wheel_runs_every_estimator_without_extras_or_a_home(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "spatialest", source / "spatialest", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = [
        "install",
        "--quiet",
        "--no-deps",
        "--no-compile",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([sys.executable, "-m", "pip", *install, "--target", site, source], check=True)
    assert (site / "spatialest/py.typed").exists()
    assert (site / "spatialest/datasets/registry.txt").exists()
    # Permissions do not stop root, but a file where a folder should be does.
    for folder in list(site.glob("spatialest/**/")):
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": str(site), "HOME": str(home)}
    command = [sys.executable, "-c", WITHOUT_EXTRAS, site]
    result = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "spatialest[io]" in result.stderr

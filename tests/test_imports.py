"""Everything is imported on first access, and works in a process that has imported nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import spatialest

# Each check runs in a fork of an interpreter that has not seen spatialest. That is as good as a new
# process, and imports the dependencies only once.
PRELUDE = """
import importlib, lzma, os, pickle, pkgutil, sys, traceback
from pathlib import Path

def in_fresh_process(check, *arguments):
    assert "spatialest" not in sys.modules
    if os.fork() == 0:
        try:
            check(*arguments)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.wait()[1] == 0, arguments

def imported(*names):
    return [name for name in names if name in sys.modules]
"""
FIRST_ACCESS = """
def help_needs_no_dependency():
    from spatialest.cli import main
    try:
        main(["fill", "--help"])
    except SystemExit:
        assert not imported("numpy")
    import spatialest
    assert set(spatialest.__all__) <= set(dir(spatialest))

def loads_alone(path, method):
    import spatialest
    spatialest.load(path)
    others = {"mra", "nnrcm", "trig", "sandwich", "bgl", "io", "datasets", "plot"} - {method}
    assert not imported(*(f"spatialest.{name}" for name in others))
    assert not imported("sklearn.metrics", "scipy.io")
    assert method == "mra" or not imported("numba")

def unpickles(path):
    pickle.loads(lzma.decompress(path.read_bytes()))

def has_released_modules_and_every_tag():
    import spatialest
    for name in "bgl mra nnrcm sandwich trig".split():
        assert getattr(spatialest, name).estimator
    assert spatialest.bases and spatialest.geometry and spatialest.trends and spatialest.validation
    from spatialest.persistence._registry import BY_TAG, ROOT_MODULES
    for name in ROOT_MODULES.values():
        importlib.import_module(name)
    found_by_load = set(BY_TAG)
    for module in pkgutil.walk_packages(spatialest.__path__, "spatialest."):
        if "@stored(" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf8"):
            importlib.import_module(module.name)
    assert found_by_load == set(BY_TAG)

saved = Path(sys.argv[1])
in_fresh_process(help_needs_no_dependency)
import pandas, sklearn.base
in_fresh_process(loads_alone, saved / "trig.spatialest", "trig")
import numba
in_fresh_process(loads_alone, saved / "mra.spatialest", "mra")
in_fresh_process(unpickles, saved / "examples/mra-own-functions.pickle.xz")
in_fresh_process(unpickles, saved / "examples/generated-swaths.pickle.xz")
in_fresh_process(has_released_modules_and_every_tag)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")
def test_a_fresh_process_imports_only_what_it_uses_and_opens_old_models():
    saved = Path(__file__).parent / "saved/format-1"
    command = [sys.executable, "-c", PRELUDE + FIRST_ACCESS, saved]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr


def test_a_star_import_gives_every_public_name():
    namespace = {}
    exec("from spatialest import *", namespace)
    assert set(spatialest.__all__) <= set(namespace)
    assert namespace["fill"] is spatialest.filling.fill


@pytest.mark.parametrize("name", ["Kriging", "__wrapped__", "no.such", ""])
def test_an_unknown_name_is_an_attribute_error(name):
    with pytest.raises(AttributeError, match="module 'spatialest' has no attribute"):
        getattr(spatialest, name)

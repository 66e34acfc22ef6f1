import os

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def real_data():
    if not os.path.isdir(os.environ.get("SPATIALEST_DATA", "")):  # noqa: PTH112
        pytest.skip("SPATIALEST_DATA does not name a folder of real data")

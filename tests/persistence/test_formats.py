"""What a release stored opens whole, and gives the answers that it gave then."""

import hashlib
import json
import lzma
import pickle
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spatialest
from spatialest.persistence import encode, stored
from spatialest.persistence._registry import BY_TAG
from tests.persistence.examples import EXAMPLES, NEW, X, Y

SAVED = Path(__file__).parents[1] / "saved"
PICKLES = sorted(SAVED.glob("format-*/examples/*.pickle.xz"))
FILES = sorted(SAVED.glob("format-*/examples/*.spatialest.xz"))
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def example_name(path):
    return path.name.split(".")[0]


def label(path):
    return f"{path.parents[1].name}/{example_name(path)}"


def unpickle(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


def assert_recorded_answers(loaded, path):
    name = example_name(path)
    expected = json.loads(path.with_name(f"{name}.json").read_text())
    found = np.asarray(EXAMPLES[name].ask(loaded))
    if not name.startswith("stack"):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    elif path.parents[1].name != "format-2":  # The solver works in single precision.
        assert_allclose(found, expected, rtol=1e-3, atol=0.02 * np.nanmedian(expected[1]))
    else:  # Another model fills the gaps, from what was stored.
        assert_array_equal(np.isnan(found), np.isnan(expected))
        moves = (found[0] - expected[0]) / expected[1]
        moved = np.nan_to_num(moves) != 0
        # At the stations, the recorded answers are themselves 1.3 deviations from the truth.
        assert np.sqrt(np.mean(moves[moved] ** 2)) < (1.4 if name == "stack-stations" else 0.8)
        assert 0.4 < np.median((found[1] / expected[1])[moved]) < 1.6


def test_no_fixture_has_changed():
    lines = (SAVED / "SHA256SUMS").read_text().splitlines()
    pinned = {name: checksum for checksum, name in map(str.split, lines)}
    found = {
        path.relative_to(SAVED).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in SAVED.rglob("*")
        if path.is_file() and path.name != "SHA256SUMS"
    }
    assert found == pinned


@pytest.mark.parametrize("path", PICKLES, ids=label)
def test_old_pickles_give_their_recorded_answers(path):
    loaded = unpickle(path)
    assert_recorded_answers(loaded, path)
    assert_recorded_answers(pickle.loads(pickle.dumps(loaded)), path)


@pytest.mark.parametrize("path", FILES, ids=label)
def test_old_files_give_their_recorded_answers_and_can_be_saved_again(path, tmp_path):
    (tmp_path / "old").write_bytes(lzma.decompress(path.read_bytes()))
    loaded = spatialest.load(tmp_path / "old")
    assert_recorded_answers(loaded, path)
    spatialest.save(loaded, tmp_path / "new")
    assert_recorded_answers(spatialest.load(tmp_path / "new"), path)


def stored_fields(value):
    """Return the field names of each tagged class inside a value."""
    holder = spatialest.TrigInterpolator()
    holder.value = dict(value) if isinstance(value, dict) else value
    fields = defaultdict(set)
    for kind, *parts in encode(holder, foreign=[])[0]["nodes"]:
        if kind == "object":
            fields[parts[0]] |= set(parts[1])
        if kind == "function":
            fields[parts[0]] = set()
    return fields


# These have a public class at the top, which plain pickle stores by its path.
UNTAGGED = {"smoothed-array", "distributions", "splitter", "scene"}


def test_no_stored_class_has_changed_its_fields_without_a_migration():
    """Each example is made afresh, and must have the fields that its migrated fixture has."""
    seen = set()
    for path in PICKLES:
        if example_name(path) in UNTAGGED | {"search"}:
            continue
        migrated = stored_fields(unpickle(path))
        fresh = stored_fields(EXAMPLES[example_name(path)].make())
        for tag in migrated.keys() & fresh.keys():
            assert migrated[tag] == fresh[tag], f"{tag} in {label(path)} needs a migration"
        seen |= migrated.keys()
    assert set(BY_TAG) - seen == set(), "These tags are in no fixture. Record an example."


def test_a_class_without_a_tag_is_refused_and_a_tag_is_not_given_twice():
    model = spatialest.TrigInterpolator(degree=spatialest.model_selection.BlockKFold())
    with pytest.raises(TypeError, match=r"BlockKFold.*no tag"):
        encode(model)
    with pytest.raises(ValueError, match="already belongs"):
        stored("Matern")(OwnInterpolator)


class OwnInterpolator(spatialest.TrigInterpolator):
    pass


def test_a_users_subclass_unpickles_from_every_format():
    model = OwnInterpolator(2).fit(X, Y)
    copy = pickle.loads(pickle.dumps(model))
    assert type(copy) is OwnInterpolator
    assert_allclose(copy.predict(NEW), model.predict(NEW))
    state = OwnInterpolator(3).__getstate__()
    state["document"] |= {"format": 1, "estimator": "OwnInterpolator"}
    copy.__setstate__(state)
    assert copy.degree == 3

"""The benchmarks' table writer, and the agreement of their scripts with the pages."""

import ast
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
tables = SimpleNamespace(**runpy.run_path(str(BENCHMARKS / "tables.py")))

TEXT = """Before.
<!-- bench: a -->
Old.
<!-- /bench -->
Between.
<!-- bench: ab -->
Other.
<!-- /bench -->
"""


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.delenv("BENCH_OUTPUT", raising=False)
    path = tmp_path / "page.md"
    path.write_text(TEXT)
    return path


def names_written():
    """Yield the page and the name of every call in the scripts that writes to a page."""
    for script in set(BENCHMARKS.glob("*.py")) - {BENCHMARKS / "tables.py"}:
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
            is_call = isinstance(node, ast.Call)
            if is_call and ast.unparse(node.func) in ("write_table", "write_text"):
                page = tables.README if "README" in ast.unparse(node) else tables.PAGE
                yield page, node.args[0].value


def test_every_place_has_one_writer_and_every_writer_one_place():
    places = []
    for path in (tables.PAGE, tables.README):
        names = re.findall(r"<!-- bench: (.*) -->", path.read_text(encoding="utf-8"))
        places.extend((path, name) for name in names)
    assert places
    assert sorted(places) == sorted(names_written())


def test_the_page_has_no_table_that_a_script_does_not_write():
    text = tables.PAGE.read_text(encoding="utf-8")
    assert "|---" not in re.sub(r"<!-- bench: .*?<!-- /bench -->", "", text, flags=re.DOTALL)


def test_only_the_named_place_changes(page):
    tables.write_table("a", [{"Model": r"\1", "RMSE": 0.12345}, {"Model": "b", "Runs": 3}], page)
    table = "| Model | RMSE | Runs |\n|---|---|---|\n| \\1 | 0.123 | |\n| b | | 3 |"
    assert page.read_text() == TEXT.replace("Old.", f"\n{table}\n")
    assert list(page.parent.iterdir()) == [page]


@pytest.mark.parametrize("text", ["No place.\n", TEXT.replace("<!-- /bench -->\n", "", 1)])
def test_a_missing_comment_is_an_error_that_changes_nothing(page, text):
    page.write_text(text)
    with pytest.raises(ValueError, match="no place for 'a'"):
        tables.write_text("a", "New.", page)
    assert page.read_text() == text


def test_a_failed_write_leaves_the_page_whole(page):
    with pytest.raises(UnicodeEncodeError):
        tables.replace_file(page, "Half \ud800")
    assert page.read_text() == TEXT
    assert list(page.parent.iterdir()) == [page]


def test_an_output_folder_collects_the_tables_in_place_of_the_page(page, monkeypatch):
    monkeypatch.setenv("BENCH_OUTPUT", str(page.parent / "build"))
    for name, text in (("a", "First."), ("new", "Second."), ("a", "Third.")):
        tables.write_text(name, text, page)
    assert page.read_text() == TEXT
    collected = (page.parent / "build" / "page.md").read_text()
    assert re.findall(r"\w+\.", collected) == ["Third.", "Second."]


def test_an_update_keeps_other_cells_unless_another_processor_timed_them(page):
    def update(*rows):
        tables.write_table("a", list(rows), page, has_times=True, update=True)
        return page.read_text()

    update({"Set": "x", "A": 1, "B": 2}, {"Set": "y", "A": 3})
    text = update({"Set": "x", "B": 4}, {"Set": "z", "A": 5})
    assert "| x | 1 | 4 |\n| y | 3 | |\n| z | 5 | |\n" in text

    page.write_text(text.replace(tables.processor(), "another processor"))
    assert "|---|---|\n| z | 6 |\n\n" in update({"Set": "z", "A": 6})


def test_times_have_two_significant_digits_or_are_whole():
    shown = [tables.in_seconds(value) for value in (0.004, 0.6, 2.04, 9.96, 1234.5678)]
    assert shown == ["0.0040 s", "0.60 s", "2.0 s", "10 s", "1,235 s"]

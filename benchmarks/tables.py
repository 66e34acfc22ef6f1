"""Write measured figures into docs/benchmarks.md and the README.

A page gives each table a place between two comments, ``<!-- bench: NAME -->`` and
``<!-- /bench -->``. If the environment variable ``BENCH_OUTPUT`` names a folder, the pages are left
alone, and files of the same names in that folder collect the tables.
"""

import os
import platform
import re
from pathlib import Path

from joblib import cpu_count

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
README = ROOT / "README.md"


def destination(path):
    """Return where to write a file that belongs at ``path``."""
    if "BENCH_OUTPUT" not in os.environ:
        return path
    folder = Path(os.environ["BENCH_OUTPUT"])
    folder.mkdir(parents=True, exist_ok=True)
    return folder / path.name


def replace_file(path, text):
    """Write ``text`` such that an interruption leaves the old file whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _split_page(name, page):
    """Return the text before a block, the block, and the text after it."""
    path = destination(page)
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    opening = f"<!-- bench: {name} -->\n"
    closing = "<!-- /bench -->\n"
    if opening not in text and path != page:
        text += f"## {name}\n\n{opening}{closing}\n"
    before, _, rest = text.partition(opening)
    block, found, after = rest.partition(closing)
    if not found or "<!-- bench:" in block:
        raise ValueError(f"{path} has no place for {name!r}. Add these lines:\n{opening}{closing}")
    return before + opening, block, closing + after


def write_text(name, text, page=PAGE):
    """Print ``text``, and put it in the place called ``name``."""
    print(f"\n{name}\n{text}\n", flush=True)
    before, _, after = _split_page(name, page)
    replace_file(destination(page), f"{before}\n{text}\n\n{after}")


def write_table(name, rows, page=PAGE, *, has_times=False, update=False):
    """Put a table in the place called ``name``.

    Each row is a dictionary from headings to cells, and floats get three decimals. With
    ``has_times``, the processor is named below. With ``update``, the rows are matched by their
    first cells to the present table, whose other cells stay unless another processor timed them.
    """
    caption = f"*Timed on {processor()}.*" if has_times else ""
    if update:
        _, block, _ = _split_page(name, page)
        if caption in block:
            rows = _updated(_parse(block), rows)
    write_text(name, f"{markdown(rows)}\n\n{caption}".strip(), page)


def markdown(rows):
    """Return the rows as a Markdown table. A row may leave out cells."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [_line(headings), "|---" * len(headings) + "|"]
    for row in rows:
        lines.append(_line(row.get(heading, "") for heading in headings))
    return "\n".join(lines)


def _line(cells):
    texts = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells]
    return "|" + "".join(f" {text} |" if text else " |" for text in texts)


def _parse(block):
    lines = re.findall(r"^\|(.*)\|$", block, re.MULTILINE)
    cells = [[cell.strip() for cell in line.split("|")] for line in lines]
    return [dict(zip(cells[0], row, strict=True)) for row in cells[2:]]


def _updated(old_rows, new_rows):
    by_first_cell = {}
    for row in old_rows + new_rows:
        first_cell = next(iter(row.values()))
        by_first_cell.setdefault(first_cell, {}).update(row)
    return list(by_first_cell.values())


def processor():
    """Return the number of usable cores and the processor's name."""
    name = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        fields = dict(re.findall(r"^(.+?)\s*: (.*)$", cpuinfo.read_text(), re.MULTILINE))
        # A virtual machine may give one name to several generations.
        if {"model name", "cpu family", "model"} <= fields.keys():
            generation = f"family {fields['cpu family']}, model {fields['model']}"
            name = f"{fields['model name']} ({generation})"
    cores = "1 core" if cpu_count() == 1 else f"{cpu_count()} cores"
    return f"{cores} of {name}"


def rounded(value):
    """Return a positive number with two significant digits, or whole if it has more."""
    if value >= 9.95:
        return f"{value:,.0f}"
    return f"{value:#.2g}"


def in_seconds(value):
    return f"{rounded(value)} s"


def in_gib(value):
    return f"{rounded(value)} GiB"


def joined(values, spec=".3f"):
    """Return several figures for one cell."""
    return ", ".join(format(value, spec) for value in values)

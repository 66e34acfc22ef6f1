"""Read delimited text with a header that names the coordinates."""

import csv
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import islice

import numpy as np
import pandas as pd

from spatialest._typing import Booleans, Floats
from spatialest.io._scene import Request, Scene
from spatialest.io._text import decode, keyword, numbers, tidy, uses_decimal_commas
from spatialest.validation import LATITUDE_LABELS, LONGITUDE_LABELS

_PAIRS = (
    ((*LONGITUDE_LABELS, "decimallongitude"), (*LATITUDE_LABELS, "decimallatitude")),
    (("x", "easting"), ("y", "northing")),
)
_TIMES = ("time", "date", "datetime", "timestamp", "year", "month", "day")
_LABELS = (
    "",
    "id",
    "index",
    "no",
    "nr",
    "row",
    "fid",
    "station",
    "stationid",
    "site",
    "siteid",
    "name",
    "unnamed0",
)
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_LINES_TO_HEADER = 200


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not empty, with the number of its last line."""
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    reader = csv.reader(StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if any(map(str.strip, row)))


def _coordinate_columns(row: list[str], request: Request) -> tuple[list[int], bool] | None:
    """Their positions, and whether they are degrees."""
    keys = list(map(keyword, row))
    if request.coords is not None:
        labels, wanted = (
            [tidy(label).casefold() for label in each] for each in (row, request.coords)
        )
        is_plane = keyword(request.coords[0]) in _PAIRS[1][0]
        return (
            ([labels.index(name) for name in wanted], not is_plane)
            if set(wanted) <= set(labels)
            else None
        )
    for pair in _PAIRS:
        found = [[i for i, key in enumerate(keys) if key in labels] for labels in pair]
        if all(found):
            if max(map(len, found)) > 1:
                raise request.ambiguous(
                    f"has several columns that could be one coordinate: {', '.join(row)}", "coords"
                )
            return [found[0][0], found[1][0]], pair is _PAIRS[0]
    return None


def _is_data(row: list[str], coordinates: list[int]) -> bool:
    """False for comments, units, repeated headers, footers and a spreadsheet's totals."""
    first, place = row[0].strip(), "".join(row[i] for i in coordinates if i < len(row)).strip()
    if first.startswith("#") or first.lower().rstrip(":") in _SUMMARIES:
        return False
    return sum(map(bool, map(str.strip, row))) > 1 and (not place or any(map(str.isdigit, place)))


@dataclass(frozen=True)
class _Table:
    request: Request
    header: list[str]
    lines: list[int]
    columns: list[tuple[str, ...]]
    coordinates: list[int]
    is_sphere: bool
    decimal_commas: bool

    @classmethod
    def parse(cls, text: str, request: Request) -> "_Table":
        head = text[:200_000]
        for delimiter in ",;\t| ":
            rows = list(islice(_rows(head, delimiter), _LINES_TO_HEADER))
            found = [
                (line, row, at) for line, row in rows if (at := _coordinate_columns(row, request))
            ]
            if found:
                break
        else:
            raise request.ambiguous(
                "has no header that names its coordinates, such as lon and lat, or x and y",
                "coords",
            )
        # A title may name the coordinates too; the header is the last such row before any number.
        data_from = next(
            (
                n
                for n, row in rows
                if n > found[0][0]
                and not numbers(row, False)[1].all()
                and np.isfinite(numbers(row, True)[0]).any()
            ),
            np.inf,
        )
        start, header, (coordinates, is_sphere) = [each for each in found if each[0] < data_from][
            -1
        ]
        lines, records, width = [], [], len(header)
        for line, row in _rows(text, delimiter):
            if line <= start or not _is_data(row, coordinates):
                continue
            if any(map(str.strip, row[width:])):
                raise ValueError(
                    f"{request.path}, line {line}, has {len(row)} fields but the header has "
                    f"{width}. Quote any value that holds the delimiter, such as a decimal comma."
                )
            lines.append(line)
            records.append(row[:width] + [""] * (width - len(row)))
        if not records:
            raise ValueError(
                f"{request.path} has a header but no rows of data. Was its export cut short?"
            )
        last = next(_rows(text[max(text.rfind("\n"), text.rfind("\r")) + 1 :], delimiter), (0, []))[
            1
        ]
        if (
            last
            and last[0][:1] in "-0123456789"
            and len(last) < len([label for label in header if label.strip()])
        ):
            raise ValueError(f"{request.path} ends in the middle of a row. Is it truncated?")
        columns = list(zip(*records, strict=True))
        commas = uses_decimal_commas(
            columns, default=any("," in cell for cell in columns[coordinates[0]][:2000])
        )
        return cls(request, list(map(tidy, header)), lines, columns, coordinates, is_sphere, commas)

    def numbers(self, column: int) -> Floats:
        cells = self.columns[column]
        values, is_bad = numbers(
            cells, self.decimal_commas, self.is_sphere and column in self.coordinates
        )
        if is_bad.any():
            raise ValueError(
                f"{self.request.path}, line {self.lines[np.argmax(is_bad)]}: "
                f"{cells[np.argmax(is_bad)]!r} in {self.header[column]} is not a number. Correct "
                "it, or leave the cell empty."
            )
        return values

    def variable(self) -> int:
        offered = []
        for i, cells in enumerate(self.columns):
            values, is_bad = numbers(cells[:: len(cells) // 2000 + 1], self.decimal_commas)
            if i not in self.coordinates and np.isfinite(values).sum() > is_bad.sum():
                offered.append(self.header[i])
        likely = [name for name in offered if keyword(name) not in _TIMES + _LABELS]
        if self.header.count(name := self.request.choose_variable(offered, likely)) > 1:
            raise ValueError(f"{self.request.path} has two columns named {name!r}. Rename one.")
        return self.header.index(name)

    def rows_of_one_time(self, X: Floats) -> Booleans:
        """Times along a track are pooled, but repeated visits to the same places are steps."""
        wanted = self.request.time
        parts = [
            cells
            for name, cells in zip(self.header, self.columns, strict=True)
            if keyword(name) in _TIMES
        ]
        times = pd.Series(
            ["-".join(map(str.strip, each)) for each in zip(*parts, strict=True)] or [""] * len(X)
        )
        steps = times.unique()
        if wanted is None and len(steps) > 1:
            visits = pd.DataFrame(X).assign(time=times).drop_duplicates()
            if visits.duplicated([0, 1], keep=False).mean() > 0.5:
                raise self.request.ambiguous(
                    f"has {len(steps)} times, from 0 ({steps[0]}) to {len(steps) - 1} "
                    f"({steps[-1]}); 'all' pools them",
                    "time",
                )
        if wanted in (None, "all"):
            return np.ones(len(X), dtype=bool)
        is_number = str(wanted).isdigit() and int(wanted) < len(steps) and str(wanted) not in steps
        chosen = times == (steps[int(wanted)] if is_number else str(wanted))
        if not (chosen := chosen if chosen.any() else times.str.startswith(str(wanted))).any():
            raise self.request.ambiguous(f"has no time that matches {wanted!r}", "time")
        return chosen.to_numpy()


def read_table(request: Request, places_only: bool = False) -> Scene:
    try:
        text, is_guess = decode(request.path.read_bytes(), request.encoding)
        if "\0" in (text := text.rstrip("\0")):
            raise ValueError(
                f"{request.path} is neither NetCDF nor text. Export it as one of those."
            )
        table = _Table.parse(text, request)
    except (UnicodeError, LookupError) as error:
        raise request.ambiguous(
            f"is truncated, or its text could not be decoded ({error})", "encoding"
        ) from error
    except csv.Error as error:
        raise ValueError(
            f"{request.path} could not be split into fields ({error}). Is a quote left open?"
        ) from error
    X = np.column_stack(
        [request.without_markers(table.numbers(i), table.header[i]) for i in table.coordinates]
    )
    name, y = "value", np.full(len(X), np.nan)
    if not places_only:
        name = table.header[column := table.variable()] or name
        y = request.without_markers(table.numbers(column), name)
    if is_guess and not name.isascii():
        warnings.warn(
            f"{request.path.name} is not Unicode; {name!r} was read as Windows-1252. See "
            "--encoding.",
            stacklevel=3,
        )
    if request.min_quality or request.level:
        raise ValueError(
            f"{request.path} is a table, which has no quality or vertical levels. Leave those "
            "options out."
        )
    if (unplaced := np.isnan(X).any(axis=1)).any():
        warnings.warn(
            f"{request.path.name}: {unplaced.sum()} rows lack a coordinate and are left out.",
            stacklevel=3,
        )
    is_beyond = (np.abs(X) > [720, 90]).any(axis=1) & table.is_sphere
    if is_beyond.any() and (
        request.coords is None or keyword(request.coords[0]) in LONGITUDE_LABELS
    ):
        line = table.lines[np.argmax(is_beyond)]
        raise request.ambiguous(
            f"has {X[is_beyond][0].tolist()} on line {line}, which is no longitude and latitude; "
            "they may be swapped",
            "coords",
        )
    kept = ~unplaced & (True if places_only else table.rows_of_one_time(X))
    return Scene(
        X[kept],
        y[kept],
        name,
        geometry="sphere" if table.is_sphere and not is_beyond.any() else "plane",
    )

"""The command's flags."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from spatialest._utils.choices import (
    CLOUD_CHOICES,
    DEFAULT_QUALITY,
    METHOD_CHOICES,
    OUTLIER_CHOICES,
)
from spatialest._utils.files import expand_wildcards
from spatialest._version import __version__


def markers(text: str) -> list[float]:
    """Return the numbers in the value of ``--missing``."""
    if text.lower() == "none":
        return []
    return [float(part) for part in text.split(",")]


def warping(text: str) -> str | float:
    """Return the name or the power in the value of ``--warping``."""
    return text if text in ("auto", "none", "log", "sqrt", "logit") else float(text)


def bound(text: str) -> float | None:
    """Return one of the values of ``--bounds``."""
    return None if text.strip().lower() == "none" else float(text)


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="NetCDF, GeoTIFF or a table of points"
    )
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT",
        help="a map (.nc, .tif) or a table (.csv, .parquet, .gpkg, .geojson)",
    )
    add("--resolution", type=float, metavar="DEG", help="cell size (default: about one pixel)")
    add("--at", type=Path, metavar="TABLE", help="predict at a table's rows, not on a grid")
    add("--plot", type=Path, metavar="PNG", help="also draw the data, mean and standard deviation")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--variable", metavar="V", help="default: the only one, or GHRSST's temperature")
    add("--time", metavar="T", help="a step's number from 0, or its date (default: every step)")
    add("--stack", action="store_true", help="make a map of each day, not one map of all files")
    add("--level", type=int, metavar="N", help="the index along depth or height")
    add(
        "--min-quality",
        type=int,
        choices=range(6),
        metavar="Q",
        help=f"the lowest quality_level kept, 0 to 5 (default: {DEFAULT_QUALITY})",
    )
    add("--debias", action="store_true", help="subtract GHRSST's sses_bias")
    add(
        "--clouds",
        choices=CLOUD_CHOICES,
        default="auto",
        help="drop pixels that cloud has chilled (default: auto, for sea-surface temperature "
        "without quality flags)",
    )
    add(
        "--missing",
        type=markers,
        metavar="VALUE",
        help="marks missing data, such as -9999; or none",
    )
    add("--coords", nargs=2, metavar=("LON", "LAT"), help="the coordinates' names")
    add("--encoding", help="a table's code page (default: detected)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--method", choices=METHOD_CHOICES, help="default: mra")
    add(
        "--covariate",
        action="append",
        default=[],
        metavar="FILE",
        help="a raster in any CRS, or a column of the input, that helps to predict (repeatable)",
    )
    add("--nonstationary", action="store_true", help="let variance, range and noise vary in space")
    add(
        "--land",
        action=argparse.BooleanOptionalAction,
        help="--land leaves land empty and, for mra, treats it as a barrier; --no-land fills it "
        "(default: empty for a variable of the sea, apart from observed lakes)",
    )
    add(
        "--warping",
        type=warping,
        metavar="W",
        help="fit a transform of the values: auto, none, log, sqrt, logit or a power (default: "
        "auto for an amount that comes near zero, such as rain, and otherwise none)",
    )
    add(
        "--bounds",
        type=bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the possible values, such as 0 none (default: from the variable's metadata)",
    )
    add("--outliers", choices=OUTLIER_CHOICES, help="what to do with gross ones (default: warn)")
    add("--validate", action="store_true", help="score refits on data hidden under moved gaps")
    add("--mpi", action="store_true", help="share the files and the work among mpiexec's ranks")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spatialest",
        description="Turn gappy satellite data into complete maps with uncertainty.",
    )
    parser.add_argument("--version", action="version", version=f"spatialest {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    fill = commands.add_parser("fill", help="fill the gaps in NetCDF files, GeoTIFFs or tables")
    _add_files(fill)
    _add_reading(fill)
    _add_model(fill)

    demo = commands.add_parser(
        "demo", help="fill a generated stack of cloudy images, and score the result"
    )
    add = demo.add_argument
    add("-o", "--output", type=Path, default="spatialest-demo.nc", help="default: %(default)s")
    add("--plot", type=Path, metavar="PNG", help="default: the output's name with .png")
    return parser


# Flags added since the first release must not make a released abbreviation ambiguous.
_RELEASED_ABBREVIATIONS = {
    "--c": "--coords",
    "--co": "--coords",
    "--n": "--nonstationary",
    "--no": "--nonstationary",
    "--o": "--output",
    "--ou": "--output",
    "--out": "--output",
    "--v": "--variable",
    "--va": "--variable",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    if words[:1] == ["fill"]:
        for at, word in enumerate(words):
            flag, equals, value = word.partition("=")
            words[at] = _RELEASED_ABBREVIATIONS.get(flag, flag) + equals + value
    if "--missing" in words[:-1]:  # argparse would take -1e34 for a flag.
        at = words.index("--missing")
        words[at : at + 2] = [f"--missing={words[at + 1]}"]
    if "--bounds" in words:  # Likewise -inf, unless it starts with a space.
        at = words.index("--bounds")
        for i in range(at + 1, min(at + 3, len(words))):
            words[i] = f" {words[i]}"
    arguments = _parser().parse_args(words)
    if arguments.command == "fill":
        arguments.inputs = expand_wildcards(arguments.inputs)
    return arguments

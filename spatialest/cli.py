"""The ``spatialest`` command."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from spatialest import MRAGaussianProcess, __version__, metrics
from spatialest._extras import require
from spatialest._files import check_destination, replacing
from spatialest._filling import FilledMap, fill_swaths
from spatialest._resources import progress
from spatialest.datasets import make_cloudy_sst
from spatialest.executors import JoblibExecutor, MPIExecutor
from spatialest.executors._base import SERIAL
from spatialest.io import Swath, read_ghrsst, write_netcdf
from spatialest.io._ghrsst import DEFAULT_QUALITY, DEFAULT_VARIABLE
from spatialest.plot import plot_fill


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spatialest",
        description="Turn gappy satellite data into complete maps with uncertainty.",
    )
    parser.add_argument("--version", action="version", version=f"spatialest {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fill = commands.add_parser("fill", help="fill GHRSST L2P granules onto a regular grid")
    fill.set_defaults(run=_fill)
    add = fill.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="one or more GHRSST L2P files")
    add("-o", "--output", required=True, type=Path, metavar="OUT.nc", help="the map to write")
    add("--variable", default=DEFAULT_VARIABLE, metavar="V", help="default: %(default)s")
    quality = f"the lowest quality_level kept, 0 to 5 (default: {DEFAULT_QUALITY})"
    add("--min-quality", type=int, choices=range(6), metavar="Q", help=quality)
    add("--resolution", type=float, metavar="DEG", help="cell size (default: about one pixel)")
    add("--plot", type=Path, metavar="PNG", help="also draw the data, mean and standard deviation")
    add("--nonstationary", action="store_true", help="let variance, range and noise vary in space")
    add("--land", action="store_true", help="treat land as a barrier, and leave it empty")
    add("--mpi", action="store_true", help="share the files and the work among mpiexec's ranks")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    demo = commands.add_parser("demo", help="fill a generated cloudy scene, and score the result")
    demo.set_defaults(run=_demo)
    add = demo.add_argument
    add("-o", "--output", type=Path, default="spatialest-demo.nc", help="default: %(default)s")
    add("--plot", type=Path, metavar="PNG", help="default: the output's name with .png")
    return parser


def _check_outputs(output: Path, plot: Path | None, inputs: Sequence[Path] = ()) -> None:
    """Refuse before the fit whatever would fail, or destroy something, after it."""
    require("xarray", "io")
    require("netCDF4", "io")
    taken = {path.expanduser().resolve() for path in inputs}
    if len(taken) < len(inputs):
        raise ValueError(
            "An input is given twice, which would count its pixels twice. Give it once."
        )
    for path in filter(None, (output, plot)):
        if (destination := check_destination(path)) in taken:
            raise ValueError(f"{path} is also an input or another output. Choose another name.")
        taken.add(destination)
    if plot is not None:
        require("matplotlib", "plot").use("agg")
        formats = require(
            "matplotlib.backend_bases", "plot"
        ).FigureCanvasBase.get_supported_filetypes()
        if plot.suffix[1:].lower() not in formats:
            raise ValueError(f"{plot} does not end in a picture format. Use .png, .pdf or .svg.")


def _save(filled: FilledMap, output: Path, plot: Path | None) -> None:
    with ExitStack() as drafts:
        if plot is not None:
            figure = plot_fill(filled.dataset, filled.observed)[0].figure
            figure.savefig(drafts.enter_context(replacing(plot)), dpi=130)
            require("matplotlib.pyplot", "plot").close(figure)
        write_netcdf(filled.dataset, output)


def _summary(filled: FilledMap, output: Path, plot: Path | None, started: float) -> str:
    cells = " x ".join(map(str, filled.observed.shape))
    return (
        f"Filled {cells} cells from {filled.n_observations:,} observations in "
        f"{time.perf_counter() - started:.1f} s.\nWrote {output}" + (f" and {plot}" if plot else "")
    )


def _fill(arguments: argparse.Namespace) -> None:
    started, inputs = time.perf_counter(), arguments.inputs
    executor = MPIExecutor(sharded=True) if arguments.mpi else JoblibExecutor()
    with executor.start(1) as team:
        show = team.rank == 0 and not arguments.quiet
        if team.rank == 0:
            _check_outputs(arguments.output, arguments.plot, inputs)
        swaths, mine = [], inputs[team.share(len(inputs))]
        with progress(show and mine, "Reading", len(mine), " files") as bar:
            for path in mine:
                swaths.append(read_ghrsst(path, arguments.variable, arguments.min_quality))
                bar.update()
        model = MRAGaussianProcess(
            nonstationary=arguments.nonstationary,
            barriers="land" if arguments.land else None,
            geometry="sphere",
            executor=executor,
            verbose=int(not arguments.quiet),
        )
        filled = fill_swaths(swaths, model, arguments.resolution, inputs, team)
        if team.rank == 0:
            _save(filled, arguments.output, arguments.plot)
    if show:
        print(_summary(filled, arguments.output, arguments.plot, started))


def _demo(arguments: argparse.Namespace) -> None:
    started, output = time.perf_counter(), arguments.output
    plot = arguments.plot or output.with_suffix(".png")
    _check_outputs(output, plot)
    scene = make_cloudy_sst()
    attrs = {"long_name": "simulated sea surface temperature", "units": "K"}
    swath = Swath(scene.X, scene.y, DEFAULT_VARIABLE, attrs, (-np.inf, np.inf), None)
    model = MRAGaussianProcess(geometry="sphere", verbose=1)
    filled = fill_swaths([swath], model, scene.lat[1] - scene.lat[0], ["make_cloudy_sst"], SERIAL)
    _save(filled, output, plot)

    cloudy = np.isnan(scene.y)
    truth, predicted = scene.y_clear[cloudy], model.predict_distribution(scene.X[cloudy])
    print(f"Hold-out scores on the {len(truth):,} pixels under cloud:")
    print(f"  RMSE          {np.sqrt(metrics.pmse(truth, predicted)):.3f} K")
    print(f"  CRPS          {metrics.crps(truth, predicted):.3f} K")
    print(f"  95% coverage  {metrics.coverage(truth, predicted):.3f}")
    print(_summary(filled, output, plot, started))


def _tell(kind: str, message: Any) -> None:
    sys.stderr.write(f"spatialest: {kind}: {' '.join(str(message).split())}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details: _tell("warning", message)  # type: ignore[assignment]
            arguments.run(arguments)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _tell("error", error)
        return 1
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    return 0

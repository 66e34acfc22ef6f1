"""Timing, scoring and the command line that the benchmarks share."""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from tables import ROOT

from spatialest import metrics

QUICK = "BENCH_QUICK" in os.environ
QUICK_OUTPUT = ROOT / "build" / "bench-quick"
# Left in place, these would hold a peer to fewer threads than ours.
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def timed(function, *arguments, **options):
    """Return the seconds taken and the result."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def peak_gib():
    """Return this process's peak resident memory (Linux)."""
    # The figure from getrusage would start at that of the parent process.
    kib = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kib) / 2**20


def scores(y, distribution):
    return {
        "RMSE": np.sqrt(metrics.pmse(y, distribution)),
        "CRPS": metrics.crps(y, distribution),
        "Coverage": metrics.coverage(y, distribution),
    }


def in_new_process(script, *arguments, launcher=(), env=None):
    """Run a script whose last line of output is JSON, so that its time and memory are its own."""
    command = [*launcher, sys.executable, script, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout
    return json.loads(output.splitlines()[-1])


def run_parts(parts, by_default=None):
    """Run the parts named on the command line, each in a process of its own.

    ``parts`` maps names to functions. If one fails the others still run, and the exit status is 1.
    """
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--output", help="a folder to write to, in place of the docs")
    parser.add_argument("--quick", action="store_true", help="small sizes, written to build/")
    parser.add_argument("--part", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.part:
        parts[options.part]()
        return
    for name in options.parts:
        if name not in parts:
            parser.error(f"{name} is not a part. Choose from {', '.join(parts)}.")

    env = {name: value for name, value in os.environ.items() if name not in THREAD_LIMITS}
    if options.quick or QUICK:
        env["BENCH_QUICK"] = "1"
        env.setdefault("BENCH_OUTPUT", str(QUICK_OUTPUT))
    if options.output:
        env["BENCH_OUTPUT"] = options.output
    failed = []
    for name in options.parts or by_default or parts:
        if subprocess.run([sys.executable, sys.argv[0], "--part", name], env=env).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}.")


def by_name(*functions):
    return {function.__name__: function for function in functions}


def cells_of(array):
    """The longitude and latitude of each cell of a DataArray, in C order."""
    return np.stack(np.meshgrid(array.lon, array.lat), axis=-1).reshape(-1, 2)


def report(label, figures):
    """Print progress, or figures that no table shows."""
    shown = (f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items())
    print(f"{label}: {', '.join(shown)}", flush=True)

"""The decorators that compile a function on its first call, and cache the result on disk.

Compiled functions are serial and release the GIL. Parallelism comes from a thread pool, because
no numba threading layer that installs by default survives both fork and threads.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",  # Division by zero gives inf or NaN, and so needs no branch.
    "fastmath": {"contract"},  # Allows fused multiply-adds, but no reordering of sums.
    "no_cfunc_wrapper": True,  # This and the next skip work that only lengthens compilation.
    "no_rewrites": True,
}
_METHODS = frozenset({"mra", "nnrcm", "trig", "sandwich", "bgl", "stack"})


@cache
def _hash_compiled_sources(caller: str) -> str:
    """Return a short hash of the compiled code that the top-level folder ``caller`` could call.

    That is this folder, and every module with a compiled function outside the other methods.
    """
    folder = Path(__file__).parent
    other_methods = _METHODS - {caller}
    digest = hashlib.sha256()
    for path in sorted(folder.parent.rglob("*.py")):
        if path.relative_to(folder.parent).parts[0] in other_methods:
            continue
        source = path.read_bytes()
        if path.parent == folder or b"@compiled" in source:
            digest.update(source)
    return digest.hexdigest()[:8]


def _jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Return the function under ``numba.njit``, with a cache wherever one can be written."""
    # numba's cache misses edits to callees in other files. Its files are named after
    # __qualname__, so with the hash in that name any such edit starts a new cache.
    caller = function.__module__.removeprefix("spatialest.").partition(".")[0]
    function.__qualname__ += f"_{_hash_compiled_sources(caller)}"
    options |= _OPTIONS
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that may allocate arrays."""
    return _jit(function)


def compiled_in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates no arrays, and writes into those that it is given.

    It needs no reference counts (numba's runtime, NRT), so it compiles and runs faster.
    """
    return _jit(function, _nrt=False)


def compiled_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates no arrays, and that only compiled code calls.

    It has no entry point for Python, so it compiles sooner and must never be called from there.
    """
    return _jit(function, _nrt=False, no_cpython_wrapper=True)


def compiled_inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Copy a short function into each compiled caller, and never compile it alone.

    numba optimises a function's callees again with it, so a thin wrapper costs as much as they do.
    """
    return numba.njit(inline="always")(function)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Return ``numba.extending.intrinsic(definition)``, typed so that mypy accepts its calls.

    Callers leave out the definition's first argument, which numba's own annotations do not know.
    """
    return numba.extending.intrinsic(definition)

"""Import optional dependencies, naming the extra that supplies a missing one."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which could not be imported ({error}). Install "
            f"the extra 'spatialest[{extra}]': in a checkout, pip install \".[{extra}]\"."
        ) from error

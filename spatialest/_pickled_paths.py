"""Let old pickles find the classes whose modules no longer exist.

Pickle itself names these private classes by path, where no estimator's state encloses them.
"""

import sys
from functools import partial
from types import ModuleType
from typing import Any

# Each former module's classes, with their tags.
_MOVED = {
    "spatialest._barriers": {"Predicate": "geometry.predicate"},
    "spatialest.datasets._bands": {"BandField": "datasets.turning_bands"},
    "spatialest.datasets._make": {"_Field": "datasets.field"},
    "spatialest.mra._plan": {"Plan": "mra.user_split"},
}


def _moved_class(module_name: str, name: str) -> Any:
    if name not in _MOVED[module_name]:
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
    from spatialest.persistence._registry import definition_of

    return definition_of(_MOVED[module_name][name])


def restore_pickled_paths() -> None:
    """Put a stand-in for each former module, which imports a class only when it is asked for."""
    for module_name in _MOVED:
        module = ModuleType(module_name)
        vars(module)["__getattr__"] = partial(_moved_class, module_name)
        sys.modules.setdefault(module_name, module)

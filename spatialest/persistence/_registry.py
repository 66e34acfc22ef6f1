"""The classes that a saved model may hold, each under a tag that never changes.

A file names tags and not module paths, so a class can be moved or renamed freely. Its field
names are stored as they are, and changing one needs an entry in `_migrations`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

Stored = TypeVar("Stored")

BY_TAG: dict[str, Any] = {}
TAGS: dict[Any, str] = {}
# Importing these modules registers every tag. Each stands under that of its outermost class.
ROOT_MODULES = {
    "MRAGaussianProcess": "spatialest.mra.estimator",
    "NNRCMRegressor": "spatialest.nnrcm.estimator",
    "TrigInterpolator": "spatialest.trig.estimator",
    "SandwichSmoother": "spatialest.sandwich.estimator",
    "BGLDownscaler": "spatialest.bgl.estimator",
    "WarpedRegressor": "spatialest.warping.estimator",
    "StackImputer": "spatialest.stack.estimator",
    "datasets.field": "spatialest.datasets",
}


def stored(tag: str) -> Callable[[Stored], Stored]:
    """Return a decorator that registers a class, or a function, under ``tag``."""

    def register(definition: Any) -> Any:
        # Reloading a module, as notebooks do, registers the same definition again.
        holder = BY_TAG.get(tag, definition)
        if (holder.__module__, holder.__name__) != (definition.__module__, definition.__name__):
            raise ValueError(f"The tag {tag!r} already belongs to {holder}. Choose another.")
        BY_TAG[tag] = definition
        TAGS[definition] = tag
        return definition

    return register


def definition_of(tag: str) -> Any:
    """Return the class or function with this tag, after importing its module if need be."""
    modules = [ROOT_MODULES[tag]] if tag in ROOT_MODULES else ROOT_MODULES.values()
    for module in modules:
        if tag in BY_TAG:
            break
        import_module(module)
    return BY_TAG[tag]

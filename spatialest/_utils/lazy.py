"""Let a package import its contents on first access (PEP 562), as SciPy and scikit-learn do."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def lazy_attributes(
    package_name: str, origins: Mapping[str, str] | None = None
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``.

    Its attributes are then its submodules, and each name in ``origins``, which gives the submodule
    that defines the name.
    """
    package = sys.modules[package_name]

    def get_attribute(name: str) -> Any:
        if origins and name in origins:
            value = getattr(import_module(f"{package_name}.{origins[name]}"), name)
            setattr(package, name, value)
            return value
        # Tools probe modules for special names, which must not import `__main__`.
        is_module_name = name.isidentifier() and not name.startswith("__")
        if is_module_name and find_spec(f"{package_name}.{name}"):
            return import_module(f"{package_name}.{name}")
        raise AttributeError(
            f"module {package_name!r} has no attribute {name!r}", name=name, obj=package
        )

    def list_attributes() -> list[str]:
        return sorted({*vars(package), *vars(package).get("__all__", ())})

    return get_attribute, list_attributes

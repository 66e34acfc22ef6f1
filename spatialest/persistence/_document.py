"""A model as plain data: a JSON document and arrays. docs/saving.md describes the format.

Decoding builds registered classes without calling them, and imports only the library's own
estimators, whatever the document names.
"""

from collections.abc import Sequence
from inspect import isfunction
from typing import Any

import numpy as np

from spatialest._version import __version__
from spatialest.persistence._change import Fields
from spatialest.persistence._migrations import FORMAT_VERSION, RETIRED, current_fields, current_tag
from spatialest.persistence._registry import TAGS, definition_of
from spatialest.persistence._third_party import BUILDERS, parts_of

_CONTAINERS = {"tuple": tuple, "list": list}


def _is_json_scalar(value: Any) -> bool:
    if type(value) is float:
        return bool(np.isfinite(value))
    return value is None or type(value) in (bool, int, str)


def _is_plain_array(value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return False
    return not value.dtype.hasobject and not np.ma.isMaskedArray(value)


class _Encoder:
    """Turns values into nodes. A value that occurs twice is stored once.

    With ``foreign``, a list, what has no plain form goes there instead of being refused.
    """

    def __init__(self, foreign: list[Any] | None) -> None:
        self.arrays: list[Any] = []
        self.nodes: list[Any] = []
        self._foreign = foreign
        self._numbers: dict[int, int] = {}
        self._kept_alive: list[Any] = []  # A freed value's id could be given to another.

    def __call__(self, value: Any) -> Any:
        """Return a JSON scalar, or ``[n]`` for the n-th node."""
        if _is_json_scalar(value):
            return value
        if id(value) not in self._numbers:
            node = self._node(value)
            self._numbers[id(value)] = len(self.nodes)
            self._kept_alive.append(value)
            self.nodes.append(node)
        return [self._numbers[id(value)]]

    def _node(self, value: Any) -> list[Any]:
        kind = type(value)
        if _is_plain_array(value):
            self.arrays.append(np.asarray(value))
            return ["array", len(self.arrays) - 1]
        if kind in _CONTAINERS.values():
            return [kind.__name__, *map(self, value)]
        if kind is dict:
            return ["dict", *([self(key), self(item)] for key, item in value.items())]
        if kind in TAGS:
            return ["object", TAGS[kind], self.fields(value)]
        if isfunction(value) and value in TAGS:
            return ["function", TAGS[value]]
        if kind.__module__.startswith("spatialest."):
            raise TypeError(f"{kind} has no tag, so it cannot be stored. Give it @stored(tag).")
        parts = parts_of(value)
        if parts is not None:
            return [parts[0], *map(self, parts[1:])]
        if self._foreign is None:
            raise TypeError(
                f"save stores data alone, but the model holds {value!r:.80}. Give barriers as a "
                "mask in place of a function, or use joblib.dump, which can refer to your own code."
            )
        self._foreign.append(value)
        return ["foreign", len(self._foreign) - 1]

    def fields(self, value: Any) -> Fields:
        """Return an object's encoded attributes, except those that its class lists as caches."""
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        skipped = list(getattr(value, "_caches", ()))
        if self._foreign is None:
            # Routing requests are scikit-learn's own objects, and concern fitting alone.
            skipped.append("_metadata_request")
        return {name: self(item) for name, item in fields.items() if name not in skipped}


def _nearest_tag(kind: type) -> str:
    """Return the class's tag or, for a user's subclass, that of the class it extends."""
    return next(TAGS[base] for base in kind.__mro__ if base in TAGS)


def encode(model: Any, foreign: list[Any] | None = None) -> tuple[dict[str, Any], list[Any]]:
    """Return the document and its arrays."""
    encoder = _Encoder(foreign)
    document = {
        "format": FORMAT_VERSION,
        "written_by": __version__,
        "estimator": _nearest_tag(type(model)),
        "fields": encoder.fields(model),
        "nodes": encoder.nodes,
    }
    return document, encoder.arrays


def require_known_format(document: dict[str, Any]) -> None:
    if document["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {document['format']} by spatialest "
            f"{document.get('written_by')}, which is newer than this one ({__version__}, format "
            f"{FORMAT_VERSION}). Upgrade spatialest."
        )


class _Retired:
    """The fields of a class that only an earlier format has."""


def _build(kind: Any, fields: Fields) -> Any:
    """Return an instance with these fields, without running any of the class's code."""
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [fields[name] for name in vars(kind)["_fields"]])
    value: Any = object.__new__(kind)
    value.__dict__.update(fields)
    return value


def decode(
    document: dict[str, Any], arrays: Any, foreign: Sequence[Any] = (), kind: type | None = None
) -> Any:
    """Return the model, with the fields of today's format.

    ``kind`` is its class where the caller knows it, as pickle does for a user's subclass.
    """
    require_known_format(document)
    version = document["format"]
    outermost = document["estimator"]
    if kind is not None and kind not in TAGS:
        outermost = _nearest_tag(kind)
    # Its module registers its parts, which saves importing other estimators in search of them.
    definition_of(current_tag(version, outermost))
    built: list[Any] = []

    def value_of(entry: Any) -> Any:
        return built[entry[0]] if isinstance(entry, list) else entry

    def object_of(name: str, entries: Fields) -> Any:
        fields = {field: value_of(entry) for field, entry in entries.items()}
        tag = current_tag(version, name)
        definition = _Retired if tag == RETIRED else definition_of(tag)
        return _build(definition, current_fields(version, name, fields))

    for node, *parts in document["nodes"]:
        if node == "array":
            built.append(arrays[parts[0]])
        elif node == "foreign":
            built.append(foreign[parts[0]])
        elif node in _CONTAINERS:
            built.append(_CONTAINERS[node](map(value_of, parts)))
        elif node == "dict":
            built.append({value_of(key): value_of(item) for key, item in parts})
        elif node == "object":
            built.append(object_of(*parts))
        elif node == "function":
            built.append(definition_of(parts[0]))
        elif node == "land":  # Format 1's name for the only function that it stored.
            built.append(definition_of("geometry.is_land"))
        else:
            built.append(BUILDERS[node](*map(value_of, parts)))
    return object_of(outermost, document["fields"])

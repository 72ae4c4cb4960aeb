"""Typed objects become JSON here, at the edge, and come back from it."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from functools import cache
from types import UnionType
from typing import Any, TypeAlias, TypeVar, get_args, get_origin, get_type_hints

T = TypeVar("T")

FORMAT = 3
"""Stamped on all that is stored or printed as JSON."""

Settings: TypeAlias = Mapping[str, Any]
"""A part of the user's config as JSON, without defaults and without secrets."""

IF_SET = {"if_set": True}
"""The metadata of a field that is left out of the JSON while it is None."""
_field_types = cache(get_type_hints)


def as_json(value: object) -> Any:
    """A field named for a keyword of Python, such as `from_`, loses its underscore."""
    if is_dataclass(value):
        found = ((field, getattr(value, field.name)) for field in fields(value))
        return {
            field.name.rstrip("_"): as_json(item)
            for field, item in found
            if item is not None or field.metadata != IF_SET
        }
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value.isoformat() if isinstance(value, date) else value


def from_json(kind: Any, value: Any) -> Any:
    """The inverse of `as_json` for dataclasses, also within lists, dicts and `X | None`.

    Keys that `kind` lacks are ignored. A missing one raises TypeError, unless it has a default.
    """
    container, inner = get_origin(kind), get_args(kind)
    if value is None:
        return None
    if container is UnionType:
        return from_json(inner[0], value)
    if container is list:
        return [from_json(inner[0], item) for item in value]
    if container is dict:
        return {key: from_json(inner[1], item) for key, item in value.items()}
    if isinstance(kind, type) and is_dataclass(kind):
        known = _field_types(kind)
        return kind(**{key: from_json(known[key], value[key]) for key in known.keys() & value})
    return value


def where(rows: Iterable[T], **wanted: object) -> list[T]:
    """The rows whose fields have these values."""
    return [row for row in rows if all(getattr(row, k) == v for k, v in wanted.items())]

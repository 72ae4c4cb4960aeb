"""Find a column by our name: through the mapping, nested paths, and letter case."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.text import fold
from ope_jobs.read.parts import Part


@dataclass(frozen=True)
class Found:
    path: str
    column: Column
    kind: T.DataType


def find(part: Part, ours: str) -> Found | None:
    """The column, or None where it is absent and the config does not name it."""
    theirs = part.source.columns.get(ours)
    found = _descend(part, None, part.frame.schema, theirs or ours)
    if found is None and theirs:
        raise missing(part, ours)
    return found and Found(theirs or ours, *found)


def missing(part: Part, ours: str) -> InputError:
    theirs = part.source.columns.get(ours, ours)
    return InputError(
        f"{part.label} has no column {theirs!r}. {nearest(theirs, paths(part.frame.schema))} "
        f"To use another, set `{part.section}.columns: {{{ours}: YOURS}}`."
    )


def paths(kind: T.DataType, prefix: str = "") -> dict[str, T.DataType]:
    """The dotted path and the type of every leaf. A leaf inside a list has a list's type."""
    if isinstance(kind, T.ArrayType):
        return {path: T.ArrayType(leaf) for path, leaf in paths(kind.elementType, prefix).items()}
    if not isinstance(kind, T.StructType):
        return {prefix.rstrip("."): kind}
    return {
        path: leaf
        for field in kind.fields
        if not field.name.startswith("_ope_")
        for path, leaf in paths(field.dataType, f"{prefix}{field.name}.").items()
    }


def _descend(
    part: Part, column: Column | None, kind: T.DataType, path: str
) -> tuple[Column, T.DataType] | None:
    if isinstance(kind, T.MapType) and column is not None:
        return F.try_element_at(column, F.lit(path)), kind.valueType
    listed = isinstance(kind, T.ArrayType)
    struct = kind.elementType if isinstance(kind, T.ArrayType) else kind
    if not isinstance(struct, T.StructType):
        return None
    steps = path.split(".")
    for cut in range(len(steps), 0, -1):  # a name may itself hold dots
        field = _field(part, struct, ".".join(steps[:cut]))
        if field is None:
            continue
        quoted = "`" + field.name.replace("`", "``") + "`"
        child = F.col(quoted) if column is None else column.getField(field.name)
        inner = T.ArrayType(field.dataType) if listed else field.dataType
        if cut == len(steps):
            return child, inner
        if found := _descend(part, child, inner, ".".join(steps[cut:])):
            return found
    return None


def _field(part: Part, struct: T.StructType, name: str) -> T.StructField | None:
    exact = [field for field in struct.fields if field.name.lower() == name.lower()]
    matches = exact or [field for field in struct.fields if fold(field.name) == fold(name)]
    if len(matches) > 1:
        raise InputError(f"{part.label} has {len(matches)} columns named {name!r}. Rename one.")
    return matches[0] if matches else None

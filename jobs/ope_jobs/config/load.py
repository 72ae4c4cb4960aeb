"""Read a YAML file into a `Config`, or say plainly what is wrong with it."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ope_jobs.base import limits
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.text import decode, detect_encoding
from ope_jobs.config.surface import Config

_UNION_LABELS = ("Arm", "Clicks", "Regressor", "Sql", "constrained-str")


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars: `no`, `007` and `12:30` stay text, since arms and columns are text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
                if key.value != "<<":
                    key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def load_config(path: Path | str) -> Config:
    path = Path(path)
    data = _parse(path, _read(path))
    if not isinstance(data, dict):
        raise InputError(f"{path}: expected keys such as `name`. `ope init LOG` drafts a config.")
    try:
        return Config.model_validate(data, context={"folder": path.resolve().parent})
    except ValidationError as error:
        problems = dict.fromkeys(map(_describe, _most_specific(error.errors())))
        raise InputError("\n".join(f"{path}: {line}" for line in list(problems)[:10])) from None


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except FileNotFoundError:
        beside = [found.name for found in path.parent.glob("*.y*ml")]
        hint = nearest(path.name, beside) if beside else "`ope init LOG` drafts one."
        raise InputError(f"{path}: no such config file. {hint}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a readable YAML file.") from None
    if len(data) > limits.CONFIG_BYTES:
        raise InputError(f"{path}: past the limit of {limits.CONFIG_BYTES:,} bytes for a config.")
    return decode(data, detect_encoding(data)).replace("\xa0", " ").rstrip("\x1a")


def _parse(path: Path, text: str) -> Any:
    try:
        _check_size(path, text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{path}, line {line}: not valid YAML: {error.problem}.{hint}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: not valid YAML: {error}") from None


def _check_size(path: Path, text: str) -> None:
    """Measure the document as it would be with its aliases expanded, without expanding them."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    total = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = limits.CONFIG_VALUES  # an alias inside its anchor never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > limits.CONFIG_DEPTH or total > limits.CONFIG_VALUES:
            raise InputError(
                f"{path}: past the limit of {limits.CONFIG_DEPTH} levels and "
                f"{limits.CONFIG_VALUES:,} values for a config. Split or flatten it."
            )


def _where(error: ErrorDetails) -> str:
    """The keys that lead to the error, without pydantic's labels for the members of a union."""
    keys = (str(key) for key in error["loc"])
    return ".".join(key for key in keys if "[" not in key and key not in _UNION_LABELS)


def _most_specific(errors: list[ErrorDetails]) -> list[ErrorDetails]:
    """A union fails once for each member: keep the failure that says most."""
    best: dict[str, ErrorDetails] = {}
    for error in sorted(errors, key=lambda error: error["type"] != "value_error"):
        best.setdefault(_where(error), error)
    return [
        error
        for where, error in best.items()
        if not any(other.startswith(f"{where}.") for other in best)
    ]


def _describe(error: ErrorDetails) -> str:
    where, value = _where(error), error["input"]
    if error["type"] == "value_error":
        problem = error["msg"].removeprefix("Value error, ")
    elif error["type"] == "missing":
        problem = "this key is required."
    elif error["type"] == "literal_error":
        options = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        problem = f"{value!r:.80} is not one of {', '.join(options)}."
        hint = nearest(str(value), options)
        problem += f" {hint}" if hint.endswith("?") else ""
    elif error["type"] == "string_pattern_mismatch" and where == "name":
        problem = (
            f"{value!r:.80} must be ASCII letters, digits, _, - and single dots to name a DAG."
        )
    elif error["type"] == "model_type":
        problem = f"expected keys and values, as in {{key: value}}, but got {value!r:.80}."
    else:
        secret = where.startswith("spark.")
        problem = f"{error['msg']}." if secret else f"{error['msg']}, but it is {value!r:.80}."
    return f"{where}: {problem}" if where else problem

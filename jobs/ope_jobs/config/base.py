"""What every section of the config shares: strict keys, durations, locations."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from ope_jobs.base.errors import nearest
from ope_jobs.base.text import fold

_UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION = r"^\s*(\d{1,9}(?:\.\d+)?)\s*(ms|s|min|m|h|d)\s*$"


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = [field.alias or name for name, field in cls.model_fields.items()]
        tidy = {}
        for key, value in data.items():
            name = fold(str(key))
            if name not in known:
                raise ValueError(f"unknown key {key!r}. {nearest(str(key), known)}")
            if name in tidy:
                raise ValueError(f"the key {name!r} is given twice. Keep one.")
            tidy[name] = value
        return {name: value for name, value in tidy.items() if value is not None}


def _duration(value: Any) -> timedelta:
    if isinstance(value, timedelta):
        return value
    match = re.match(_DURATION, str(value).lower())
    if not match:
        raise ValueError(f"{value!r} is not a duration. Give a unit, as in 90s, 30m, 2h or 1d.")
    return timedelta(seconds=float(match[1]) * _UNIT_SECONDS[match[2]])


def _location(value: str, info: ValidationInfo) -> str:
    if re.match(r"[a-zA-Z][\w+.-]+:/", value):
        return value
    folder = (info.context or {}).get("folder", Path.cwd())
    return str((folder / Path(value).expanduser()).resolve())


def _timezone(value: str) -> str:
    zones = {zone.lower(): zone for zone in available_timezones()}
    if value.lower() not in zones:
        raise ValueError(f"unknown time zone {value!r}. {nearest(value, sorted(zones.values()))}")
    return zones[value.lower()]


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Keyword = BeforeValidator(lambda value: fold(value) if isinstance(value, str) else value)
Name = Annotated[str, Field(min_length=1, max_length=200)]
Names = Annotated[list[Name], BeforeValidator(as_list, json_schema_input_type=list[str] | str)]
Share = Annotated[float, Field(ge=0, le=1)]
Location = Annotated[str, Field(min_length=1), AfterValidator(_location)]
Timezone = Annotated[str, AfterValidator(_timezone)]
Duration = Annotated[
    timedelta,
    BeforeValidator(_duration),
    Field(le=timedelta(days=366)),
    WithJsonSchema({"type": "string", "pattern": _DURATION}),
]

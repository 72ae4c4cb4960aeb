"""What spark-submit's options say about reaching files, as Spark's settings."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

_AS_SETTINGS = {
    "--jars": "spark.jars",
    "--packages": "spark.jars.packages",
    "--exclude-packages": "spark.jars.excludes",
    "--repositories": "spark.jars.repositories",
    "--driver-class-path": "spark.driver.extraClassPath",
    "--driver-library-path": "spark.driver.extraLibraryPath",
    "--driver-java-options": "spark.driver.extraJavaOptions",
    "--principal": "spark.kerberos.principal",
    "--keytab": "spark.kerberos.keytab",
}
_FOR_FILES = ("spark.hadoop.", "spark.jars", "spark.kerberos.", "spark.driver.extra")


def file_settings(options: Sequence[str]) -> dict[str, str]:
    """As in spark-submit, an option of its own wins over --conf, and that over a file."""
    given = list(_pairs(options))
    settings: dict[str, str] = {}
    for name, value in given:
        if name == "--properties-file":
            with suppress(OSError):  # spark-submit will report it
                settings = _properties(Path(value).read_text(errors="replace"))
    for name, value in given:
        if name in ("--conf", "-c"):
            key, _, text = value.partition("=")
            settings[key] = text
    settings |= {_AS_SETTINGS[name]: value for name, value in given if name in _AS_SETTINGS}
    return {key: value for key, value in settings.items() if key.startswith(_FOR_FILES)}


def _pairs(options: Sequence[str]) -> Iterator[tuple[str, str]]:
    for option, following in zip(options, [*options[1:], ""], strict=False):
        if option.startswith("-"):
            name, joined, value = option.partition("=")
            yield name, value if joined else following


def _properties(text: str) -> dict[str, str]:
    lines = re.findall(r"^\s*(spark\.[^\s=:]+)[ \t=:]*(.*?)\s*$", text.replace("\\\n", ""), re.M)
    return {key: re.sub(r"\\(.)", r"\1", value) for key, value in lines}

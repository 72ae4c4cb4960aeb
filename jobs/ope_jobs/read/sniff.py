"""What a file's first bytes say about how to read it.

The first MiB of each file decides. Western European text that is not Unicode is read as
windows-1252, with a note. Thousands may be set off by commas, points, spaces or apostrophes, and
1,234 or 1.234 goes by the decimal mark that the file's other numbers show. If they show none, a
comma-separated file has decimal points, and 1.234 beside semicolons is malformed.
"""

import codecs
import csv
import io
import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest

from pyspark.sql.types import StructType

from ope_jobs.base import limits
from ope_jobs.base.errors import InputError
from ope_jobs.base.text import (
    LEGACY_ENCODING,
    SUPERSETS,
    decode,
    detect_encoding,
    fold,
    is_western,
    possible_encodings,
)
from ope_jobs.config.sources import Format, Source
from ope_jobs.read import unpack
from ope_jobs.read.values import BLANKS
from ope_jobs.spark.files import Entry, Files

_HEAD_BYTES = 2**20
_SUFFIXES: dict[str, Format] = {
    "parquet": "parquet",
    "pq": "parquet",
    "orc": "orc",
    "csv": "csv",
    "tsv": "csv",
    "json": "json",
    "jsonl": "json",
    "ndjson": "json",
    "dsjson": "dsjson",
}
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|[\d.]+,(\d{1,2}|\d{4,})|\d+,\d+[eE][-+]?\d+)")
_DECIMAL_POINT = re.compile(r"[-+]?(0\.\d+|[\d,]+\.(\d{1,2}|\d{4,}))")
_POINT_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\xa0\u202f\u2019](?=\d{3})")
_SNAPPY = b"\xff\x06\x00\x00sNaPpY"
_LIST = re.compile(r"\[.*\]|\{[^:]*\}", re.DOTALL)


@dataclass(frozen=True)
class Dialect:
    format: Format
    encoding: str = "utf-8"
    multiline: bool = False
    """A record may span lines, or lines cannot be told apart in bytes: parse the file as one."""
    delimiter: str = ","
    escape: str = '"'
    decimal: str = "."
    decimal_is_known: bool = False
    """Then the other mark in 1,234 or 1.234 sets off thousands."""
    header: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    """The first cells of the lines above the header."""
    lists: tuple[str, ...] = ()
    """The folded names of the columns whose cells are lists, such as [1, 2]."""
    schema: StructType = field(default_factory=StructType)
    """Of Parquet and ORC."""
    unreadable: tuple[tuple[str, str], ...] = ()
    """The path and the type of each column that Spark cannot read."""
    restored: tuple[tuple[str, str], ...] = ()
    """The paths that Spark takes for plain numbers or bytes, each with its key in `RESTORE`."""
    absent: tuple[str, ...] = ()
    """The paths in `schema` that only other files have."""
    codec: str | None = None
    """The compression, where Spark cannot undo it."""


def sniff(files: Files, file: Entry, source: Source) -> Dialect:
    suffix = re.sub(r"\.(gz|bz2|deflate|zst|xz|lz4)$", "", file.name.lower()).rpartition(".")[2]
    declared = source.format or _SUFFIXES.get(suffix)
    if declared in ("parquet", "orc", "delta"):
        return Dialect("orc" if declared == "orc" else "parquet")
    head, codec = unpack.head(files, file, _HEAD_BYTES)
    if head.startswith((b"PAR1", b"ORC")) and (declared is None or b"\0" in head):
        return Dialect("parquet" if head.startswith(b"PAR1") else "orc")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"Obj\x01")):
        raise InputError(f"{file.path} is a spreadsheet, archive or Avro file. Save it as CSV.")
    if head.startswith(_SNAPPY) or suffix in ("snappy", "lzo", "br"):
        raise InputError(f"{file.path} is text in a compression that cannot be read. Use gzip.")
    encoding = _encoding(file, head, source)
    text = decode(head, encoding)
    is_json = bool(re.match(r"\s*(null\s+)*[{\[\x1e]", text)) and not source.header
    kind = declared or ("json" if is_json else "csv")
    if kind != "csv":
        multiline = _is_wide(encoding) or _spans_lines(text.lstrip())
        known = source.decimal == "."
        return Dialect(kind, encoding, multiline, decimal_is_known=known, codec=codec)
    if len(head) == _HEAD_BYTES and not re.search(rb"[\r\n]", head):
        head, _ = unpack.head(files, file, limits.RECORD_BYTES + 1)
        if len(head) > limits.RECORD_BYTES and not re.search(rb"[\r\n]", head):
            raise InputError(
                f"{file.path}: the first line is past the limit of {limits.RECORD_BYTES:,} bytes. "
                "Write one record on each line."
            )
        text = decode(head, encoding)
    dialect = _csv(file, text, encoding, source, complete=len(head) < _HEAD_BYTES)
    return replace(dialect, codec=codec)


def _is_wide(encoding: str) -> bool:
    """Whether a line break takes several bytes, which Spark would cut apart."""
    return encoding.startswith(("utf-16", "utf-32"))


def _spans_lines(text: str) -> bool:
    """Whether the first JSON value is an array, or is printed over several lines."""
    if re.match(r"\[|\{[ \t]*[\r\n]+[ \t]", text):
        return True
    with suppress(ValueError, RecursionError):
        return "\n" in text[: json.JSONDecoder().raw_decode(text)[1]]
    return False


def _encoding(file: Entry, head: bytes, source: Source) -> str:
    name = codecs.lookup(source.encoding).name if source.encoding else None
    if name in (None, "utf-16", "utf-32", "utf-8-sig"):
        name = detect_encoding(head)
        if name == LEGACY_ENCODING and not is_western(head):
            options = ", ".join([*possible_encodings(head), "windows-1251", LEGACY_ENCODING])
            raise InputError(
                f"{file.path} is neither Unicode nor Western European text. Set `encoding` beside "
                f"its `path`, to the one in which it was saved. These are possible: {options}."
            )
    return SUPERSETS.get(name, name)


def _csv(file: Entry, text: str, encoding: str, source: Source, complete: bool) -> Dialect:
    hint = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    options = source.delimiter or (hint[1] if hint else ",;\t|")
    # Spark writes a quote inside a cell as \", and everything else writes it as "".
    escape = "\\" if re.search(r'\\"[^,;\t|\r\n"]', text) else '"'
    tables = {mark: _Table.of(_rows(text, mark, escape, complete)) for mark in options}
    named = len(source.header)
    delimiter = max(tables, key=lambda mark: tables[mark].plausibility(named))
    rows, width = tables[delimiter].rows, tables[delimiter].width
    if not rows:
        raise InputError(f"{file.path} has no header and no rows. Remove it or write it again.")
    if source.header:
        if width != named:
            raise InputError(
                f"{file.path} has {width} columns, but `header` has "
                f"{named} names. Name every column, or set `delimiter`."
            )
        rows = [source.header, *rows]
    top = 0 if source.header else _header_row(rows, width)
    cells = [cell.strip() for row in rows[top + 1 :] for cell in row]
    decimal, known = (source.decimal, True) if source.decimal else _decimal(cells, delimiter)
    has_breaks = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    return Dialect(
        "csv",
        encoding,
        multiline=_is_wide(encoding) or has_breaks,
        delimiter=delimiter,
        escape=escape,
        decimal=decimal,
        decimal_is_known=known,
        header=tuple(cell.strip() for cell in rows[top]),
        titles=tuple(row[0].strip() for row in rows[:top]),
        lists=tuple(
            fold(name)
            for name, *column in zip_longest(*rows[top:], fillvalue="")
            if _holds_lists(column)
        ),
    )


def _holds_lists(column: list[str]) -> bool:
    """As most cells show. Braces are Postgres' lists only with commas: Windows' ids have them."""
    cells = [text for cell in column if (text := cell.strip()).lower() not in BLANKS]
    lists = list(filter(_LIST.fullmatch, cells))
    return 2 * len(lists) > len(cells) and any(cell[0] == "[" or "," in cell for cell in lists)


def _decimal(cells: list[str], delimiter: str) -> tuple[str, bool]:
    """The decimal mark, and whether it is certain."""
    cells = [_SPACED_THOUSANDS.sub("", cell) for cell in cells if "," in cell or "." in cell]
    commas, points, unclear = (
        sum(bool(pattern.fullmatch(cell)) for cell in cells)
        for pattern in (_DECIMAL_COMMA, _DECIMAL_POINT, _POINT_OR_THOUSANDS)
    )
    if commas or points:
        return "," if commas > points else ".", not (commas and points)
    # Semicolons come from the countries in which 1.234 is a thousand and more.
    return "," if unclear and delimiter == ";" else ".", delimiter == ","


def _rows(text: str, delimiter: str, escape: str, complete: bool) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES + 1))
    reader = csv.reader(
        io.StringIO(text.replace("\0", ""), newline=""),
        delimiter=delimiter,
        escapechar=None if escape == '"' else escape,
        skipinitialspace=True,
    )
    rows = list(islice((row for row in reader if "".join(row).strip()), 2000))
    return rows if complete or len(rows) < 2 else rows[:-1]


@dataclass(frozen=True)
class _Table:
    """The first rows, as one delimiter cuts them."""

    rows: list[list[str]]
    width: int
    """The commonest number of cells, and if possible more than one."""
    regular: int
    """The number of rows that have it."""

    @classmethod
    def of(cls, rows: list[list[str]]) -> "_Table":
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (width > 1, widths[width]), default=0)
        return cls(rows, width, widths[width])

    def plausibility(self, declared_width: int) -> tuple[int, ...]:
        return self.width > 1, self.regular, self.width == declared_width, self.width


def _header_row(rows: list[list[str]], width: int) -> int:
    """The first row that is about as full as the table's rows. A title fills few cells."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = sorted(filled)[len(filled) // 2]
    for index, row in enumerate(rows[:50]):
        unnamed = 1 if len(row) >= width > 3 else 0  # such as the column of pandas' index
        if filled[index] >= usual - unnamed and not row[0].startswith("# "):
            return index
    return 0

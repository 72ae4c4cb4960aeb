"""Cut text into standard JSON records, however they are separated. Runs inside Spark's workers.

Spark's own reader takes the first record of a line and passes over the rest.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate

import pyarrow as pa

from ope_jobs.base import limits

_BETWEEN = re.compile(r"[\s,\[\]\ufeff\x00\x1a\x1e]*")
_NEXT_RECORD = re.compile(r"(?<=\})\s*(?=\{)|\n(?=\{)")
_OPENING = re.compile(r'\{\s*"[^"]{1,200}"')
_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?)(?P<colon>\s*:)?|NaN|-?Infinity""",
    re.DOTALL,
)
_PYTHONISMS = [re.compile(text) for text in (rb"NaN\s*[,\]}]", rb"Inf(inity)?\s*[,\]}]", rb"\{'")]
"""Apart, since each is then found as fast as a constant."""
_DECODER = json.JSONDecoder(object_pairs_hook=len, parse_int=len, parse_float=len)
_NOT_MARKS = bytes(byte for byte in range(256) if byte not in b'{[]}"\n')
_TOO_LONG = f"a record is past the limit of {limits.RECORD_BYTES:,} bytes"
_TOO_DEEP = f"a record is nested past the limit of {limits.RECORD_DEPTH} levels"


@dataclass(frozen=True)
class Splitter:
    """Batches whose first column holds lines or files as bytes, to a row for each record.

    What is no record keeps a row, as text that begins with the reason and so never parses.
    """

    encoding: str
    spellings: dict[str, str] = field(default_factory=dict)
    """The keys to rename, and their new names."""

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            if self.leaves_alone(texts := texts_of(batch)):
                yield batch
                continue
            for rows, records in self._pieces(texts):
                others = [column.take(rows) for column in batch.columns[1:]]
                column = pa.array(records, batch.schema.types[0])
                yield pa.record_batch([column, *others], schema=batch.schema)

    def leaves_alone(self, texts: list[bytes]) -> bool:
        """Whether each text is a standard record already."""
        data = b"\n".join(texts)
        is_decoded = data.decode(self.encoding, "replace").encode() == data
        return is_decoded and not self._must_rewrite(data) and are_records(texts)

    def records(self, data: bytes) -> Iterator[bytes]:
        text = data.decode(self.encoding, "replace")
        for record in [text] if are_records([text.encode()]) else split(text):
            encoded = record.encode()
            if record.startswith("{") and self._must_rewrite(encoded):
                encoded = _TOKEN.sub(self._standard, record).encode()
            yield encoded

    def _pieces(self, texts: list[bytes]) -> Iterator[tuple[list[int], list[bytes]]]:
        """The records and the rows that they come from, in pieces of a bounded size."""
        rows, records, size = [], [], 0
        for row, text in enumerate(texts):
            for record in self.records(text):
                rows.append(row)
                records.append(record)
                size += len(record)
                if size > limits.RECORD_BYTES // 2:
                    yield rows, records
                    rows, records, size = [], [], 0
        if rows:
            yield rows, records

    def _must_rewrite(self, data: bytes) -> bool:
        return bool(self.spellings) or any(pattern.search(data) for pattern in _PYTHONISMS)

    def _standard(self, token: re.Match[str]) -> str:
        """Python's NaN becomes null, its infinities text, and its single quotes double ones."""
        string = token["string"]
        if not string:
            return "null" if token[0] == "NaN" else f'"{token[0]}"'
        if string.startswith("'"):
            swaps = {"\\'": "'", '"': '\\"', "'": '"'}
            string = re.sub(r"""\\.|["']""", lambda found: swaps.get(found[0], found[0]), string)
        if token["colon"] and self.spellings:
            with suppress(ValueError, KeyError):  # it is damaged, or keeps its name
                string = json.dumps(self.spellings[json.loads(string)])
        return string + (token["colon"] or "")


def texts_of(batch: pa.RecordBatch) -> list[bytes]:
    return batch.column(0).to_numpy(zero_copy_only=False).tolist()  # far quicker than to_pylist


def are_records(texts: list[bytes]) -> bool:
    """Whether each text's brackets make it exactly one object on one line, within the limits."""
    if not all(text[:1] + text[-1:] == b"{}" for text in texts):
        return False
    outlines = _marks(b"\n".join(texts)).split(b"\n")
    is_short = max(map(len, texts), default=0) <= limits.RECORD_BYTES
    return is_short and len(outlines) == len(texts) and all(map(_nests, set(outlines)))


def _marks(data: bytes) -> bytes:
    """The brackets, line breaks and unescaped quotes. Most of a log's records have the same."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    return data.translate(None, _NOT_MARKS)


@lru_cache(maxsize=256)
def _nests(marks: bytes) -> bool:
    """Whether the last bracket closes the first, and none between them lies too deep."""
    brackets = b"".join(marks.split(b'"')[::2]).replace(b"\n", b"")
    *inner, last = accumulate(1 if bracket in b"{[" else -1 for bracket in brackets)
    return last == 0 and all(0 < depth <= limits.RECORD_DEPTH for depth in inner)


class _Text(str):
    """A JSON error counts the lines before it, which for each error in 100 MB takes too long."""

    def count(self, *_: object) -> int:
        return 0

    def rfind(self, *_: object) -> int:
        return 0


def split(text: str) -> Iterator[str]:
    """The records of a text, be they on lines, back to back, or in arrays."""
    text, end = _Text(text), 0
    while (start := _skip(text, end)) < len(text):
        try:
            end = _DECODER.raw_decode(text, start)[1]
            yield _checked(text[start:end])
        except (ValueError, RecursionError) as error:
            resumed = _NEXT_RECORD.search(text, start + 1)
            end = resumed.end() if resumed else len(text)
            damaged, opening = text[start:end], _OPENING.match(text, start)
            reason = (
                f"not JSON: {error.msg}" if isinstance(error, json.JSONDecodeError) else _TOO_DEEP
            )
            # Damage can take its neighbours along. They are told by their first key.
            lost = damaged.count(opening[0]) if opening and len(damaged) < len(text) else 1
            yield from [_unreadable(reason, damaged)] * lost


def _skip(text: str, at: int) -> int:
    between = _BETWEEN.match(text, at)
    return between.end() if between else at


def _checked(value: str) -> str:
    if value == "null":  # such as Kafka's tombstone. With no fields, a filter can still see it.
        return "{}"
    if not value.startswith("{"):
        return _unreadable("not a JSON object", value)
    if len(record := value.encode()) > limits.RECORD_BYTES:
        return _unreadable(_TOO_LONG, value)
    return value if _nests(_marks(record)) else _unreadable(_TOO_DEEP, value)


def _unreadable(reason: str, text: str) -> str:
    return f"({reason}) {text[:200]}"

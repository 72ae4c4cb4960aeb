"""Text as people save it: encodings, and names that differ in case or spacing."""

import codecs
import re
import unicodedata
from contextlib import suppress

LEGACY_ENCODING = "windows-1252"
SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030"}
"""What Windows really writes under these names."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32le"),
    (codecs.BOM_UTF32_BE, "utf-32be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16le"),
    (codecs.BOM_UTF16_BE, "utf-16be"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding that the first bytes mark or prove; `LEGACY_ENCODING` is only a guess."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1:400:2], "utf-16le"), (head[0:400:2], "utf-16be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    # Legacy text is hardly ever valid UTF-8 by chance, so a few bad bytes are only damage.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    bad = text.count("\ufffd")
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    return LEGACY_ENCODING if bad > good else "utf-8"


def is_western(data: bytes) -> bool:
    """Whether the bytes above ASCII look like Western European text in `LEGACY_ENCODING`.

    There they are accents inside words, and symbols. Other scripts come in runs, or as pairs that
    begin with a byte which that code page leaves undefined or gives to rare punctuation.
    """
    data = re.sub(rb"[\x80\xa0]|([\xa3\xa5\x85\x95-\x97])\1+", b" ", data)
    foreign = re.findall(
        rb"[\x81-\xff]{3,}|(?<![A-Za-z])[\x81-\xff]{2}(?![A-Za-z])|[\x81-\x83\x86-\x89\x8d\x8f\x90\x9d]",
        data,
    )
    high = len(data) - len(data.decode("ascii", "ignore"))
    return sum(map(len, foreign)) <= 0.3 * high


def possible_encodings(head: bytes) -> list[str]:
    """The common encodings of East Asia in which the bytes are valid."""
    found = []
    for encoding in ("shift_jis", "euc-jp", "gbk", "big5", "euc-kr"):
        with suppress(UnicodeDecodeError):
            codecs.getincrementaldecoder(SUPERSETS.get(encoding, encoding))().decode(head)
            found.append(encoding)
    return found


def decode(data: bytes, encoding: str) -> str:
    return data.decode(encoding, errors="replace").lstrip("\ufeff")


def fold(name: str) -> str:
    """The form in which 'Product ID', ' product-id' and 'product_id' are one name."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").strip().casefold()
    return re.sub(r"[\s_-]+", "_", plain)


def plain(text: str) -> str:
    """A name from a log must not move the cursor or recolour the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)

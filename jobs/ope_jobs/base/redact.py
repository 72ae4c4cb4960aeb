"""Keep secrets out of messages, errors and logs.

A secret is known by its place, as in a URI, and by its value where the environment holds it. The
second way finds a password that a library has decoded, cut up or quoted without its URI.
"""

import logging
import os
import re
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any
from urllib.parse import quote, quote_plus, unquote

HIDDEN = "***"
SECRET_NAME = re.compile(
    r"secret|passw|passphrase|[^a-z]pwd|^pwd.|[^a-z]pass\b|token|credential|authoriz"
    r"|(?:[._-]|api|access|account)key\b",
    re.I,
)
_URI = re.compile(r"(?<=\w)://[^\s\"'<>]+")
_PASSWORD = re.compile(r"(://[^/:\s]*):(?!\d+/)\S*@")
_TOKEN_AS_USER = re.compile(r"(https?://)[^/:@\s]+@(?![^/\s]*@)")
_PARAMETER = re.compile(r"([?&;](?!use_ssl=|sslmode=)[\w.-]+=)[^&;\s]+")
_ASSIGNED = re.compile(
    r"((?:secret|passw|pwd|token|credential|[?&;]sig|[._?&;-]key|apikey)\w{0,20}=)[^&;\s\"']+", re.I
)
_AUTHORIZATION = re.compile(r"\b((?:Bearer|Basic) )(?=\S*[\d=]|\S{16})[\w.~+/=-]{6,}")
_SHORTEST = 4  # a shorter value is hidden only where it stands in a URI


def without_password(text: str) -> str:
    return _PASSWORD.sub(rf"\1:{HIDDEN}@", text)


def redact_uri(text: str) -> str:
    """Without the password or the parameters' values of any URI in it.

    Unlike `redact_text` it gives the same on every machine, so it suits what is stored.
    """
    text = _TOKEN_AS_USER.sub(rf"\1{HIDDEN}@", without_password(text))
    return _URI.sub(lambda uri: _PARAMETER.sub(rf"\1{HIDDEN}", uri[0]), text)


def redact_text(text: str) -> str:
    """A message, a traceback or a line of a log, without secrets."""
    if known := _known_secrets(tuple(os.environ.items())):
        text = known.sub(HIDDEN, text)
    return _AUTHORIZATION.sub(rf"\1{HIDDEN}", _ASSIGNED.sub(rf"\1{HIDDEN}", redact_uri(text)))


def redact_error(error: BaseException) -> BaseException:
    """The error itself if neither it nor any cause holds a secret, else a copy of the chain.

    The copies keep their tracebacks, and their types where those can be made from a message.
    """
    chain = list(_chain(error, {}))
    texts = [text for link in chain for text in (_text(link), _text(link, repr), *_notes(link))]
    if all(redact_text(text) == text for text in texts):
        return error
    copies = {id(link): _copy(link) for link in chain}
    for link in chain:
        copy = copies[id(link)]
        copy.__cause__ = copies.get(id(link.__cause__))
        copy.__context__ = copies.get(id(link.__context__))
        copy.__suppress_context__ = link.__suppress_context__
    return copies[id(error)]


@contextmanager
def redacting() -> Iterator[None]:
    """No secret leaves the block in an error, and from now on none in a log line or a warning."""
    redact_logs()
    try:
        yield
    except Exception as error:
        clean = redact_error(error)
        if clean is error:
            raise
        context = clean.__context__
        try:
            raise clean
        finally:
            clean.__context__ = context  # `raise` has put the original there


@cache
def redact_logs() -> None:
    """Of every library in this process, whichever handlers write them."""
    make_record, format_warning = logging.getLogRecordFactory(), warnings.formatwarning

    def make(*arguments: Any, **options: Any) -> logging.LogRecord:
        record = make_record(*arguments, **options)
        with suppress(Exception):  # the handler reports a malformed call
            message = record.getMessage()
            if (clean := redact_text(message)) != message:
                record.msg, record.args = clean, ()
        if isinstance(record.exc_info, tuple) and record.exc_info[1]:
            error = redact_error(record.exc_info[1])
            record.exc_info = type(error), error, record.exc_info[2]
        return record

    logging.setLogRecordFactory(make)
    warnings.formatwarning = lambda *given, **named: redact_text(format_warning(*given, **named))


@lru_cache(maxsize=1)
def _known_secrets(environment: tuple[tuple[str, str], ...]) -> re.Pattern[str] | None:
    found = set()
    for name, value in environment:
        if SECRET_NAME.search(name) and len(value) >= 2 * _SHORTEST and not value.startswith("/"):
            found.add(value)
        uri = re.match(r"[\w+.:-]+://([^/:]*):(?!\d+/[^@]*/)(.+)@", value)
        if uri and uri[1] != uri[2]:  # hiding `airflow` in /opt/airflow would only give it away
            user, password = uri.groups()
            # A parser that meets one of these unescaped takes a piece for the port or the host.
            found |= {password, unquote(password), *re.split(r"[/@:?#\[\]]", password)}
            found.add(b64encode(os.fsencode(unquote(f"{user}:{password}"))).decode())
    forms = {form for secret in found if len(secret) >= _SHORTEST for form in _spellings(secret)}
    either = "|".join(map(re.escape, sorted(forms, key=len, reverse=True)))
    # Whole words only, or a password such as `mlflow` would garble every name that holds it.
    edge = r"(?:(?<![A-Za-z0-9])|(?<=%[0-9A-F]{2}))"
    return re.compile(rf"{edge}(?:{either})(?![A-Za-z0-9])", re.I) if forms else None


def _spellings(secret: str) -> set[str]:
    data = os.fsencode(secret)
    return {secret, quote(data), quote(data, ""), quote_plus(data), repr(secret)[1:-1]}


def _chain(error: BaseException | None, seen: dict[int, object]) -> Iterator[BaseException]:
    if error is not None and id(error) not in seen:
        seen[id(error)] = error
        yield error
        for link in (error.__cause__, error.__context__, *getattr(error, "exceptions", ())):
            yield from _chain(link, seen)


def _text(error: BaseException, show: Callable[[object], str] = str) -> str:
    try:
        return show(error)
    except Exception:  # py4j's errors ask the JVM, which may be gone
        return ""


def _notes(error: BaseException) -> list[str]:
    return [str(note) for note in getattr(error, "__notes__", ())]


def _copy(error: BaseException) -> BaseException:
    text = redact_text(_text(error))
    copy: BaseException = RuntimeError(f"{type(error).__name__}: {text}")
    with suppress(Exception):
        if str(alike := type(error)(text)) == text:
            copy = alike
    for note in _notes(error):
        copy.add_note(redact_text(note))
    return copy.with_traceback(error.__traceback__)

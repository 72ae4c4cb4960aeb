"""Leave the calling program's process as it was, whatever our steps and their libraries set."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ope_jobs.base.progress import log
from ope_jobs.base.redact import redact_logs, redacting


@contextmanager
def as_guest() -> Iterator[None]:
    with _same_variables(), _same_loggers(), _same_gx(), warnings.catch_warnings(), _no_secrets():
        if not log.hasHandlers():  # else a night would take minutes without a word
            log.addHandler(logging.StreamHandler())
            log.setLevel(log.level or logging.INFO)
        yield


@contextmanager
def _no_secrets() -> Iterator[None]:
    before = logging.getLogRecordFactory(), warnings.formatwarning
    try:
        with redacting():
            yield
    finally:
        if logging.getLogRecordFactory() is not before[0]:
            logging.setLogRecordFactory(before[0])
            warnings.formatwarning = before[1]
            redact_logs.cache_clear()


@contextmanager
def _same_variables() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


@contextmanager
def _same_gx() -> Iterator[None]:
    """Great Expectations keeps one current project, and the gate makes its own."""
    module = sys.modules.get("great_expectations.data_context.data_context.context_factory")
    before = dict(vars(module.project_manager)) if module else {}
    try:
        yield
    finally:
        if module:
            vars(module.project_manager).update(before)


@contextmanager
def _same_loggers() -> Iterator[None]:
    """A library that is imported meanwhile keeps the loggers that it makes for itself."""
    known = logging.root.manager.loggerDict
    loggers = [logging.root, *(each for each in known.values() if isinstance(each, logging.Logger))]
    before = {
        logger: (logger.level, list(logger.handlers), logger.propagate, logger.disabled)
        for logger in loggers
    }
    try:
        yield
    finally:
        for new in known.values():
            if isinstance(new, logging.Logger) and new not in before:
                new.disabled = False
        for logger, (level, handlers, propagate, disabled) in before.items():
            logger.handlers, logger.propagate, logger.disabled = handlers, propagate, disabled
            logger.setLevel(level)

"""Collects what is logged during a piece of work, so that it can be stored with the result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Note(NamedTuple):
    """One message of the log."""

    level: int
    text: str


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.notes: list[Note] = []

    def emit(self, record: logging.LogRecord) -> None:
        note = Note(record.levelno, record.getMessage())
        if note not in self.notes:
            self.notes.append(note)


@contextmanager
def collect_notes() -> Iterator[list[Note]]:
    """Divert the package's log into a list, without repeats."""
    logger = logging.getLogger(__package__)
    collector = _Collector()
    saved = logger.handlers, logger.propagate, logger.level
    logger.handlers, logger.propagate = [collector], False
    logger.setLevel(logging.INFO)
    try:
        yield collector.notes
    finally:
        logger.handlers, logger.propagate = saved[:2]
        logger.setLevel(saved[2])


def warnings_in(notes: list[Note]) -> list[str]:
    """The texts of the warnings and errors, without repeats."""
    return list(dict.fromkeys(note.text for note in notes if note.level >= logging.WARNING))

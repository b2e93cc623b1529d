"""Tells the user how the work goes: bars on a terminal, and plain lines in a log."""

import logging
import sys
from collections.abc import Iterable
from datetime import datetime
from types import TracebackType

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)

from bids_mrfparc.notes import Note

_STYLES = {logging.WARNING: "yellow", logging.ERROR: "red"}


class Display:
    def __init__(self, verbose: int) -> None:
        self.verbose = verbose
        self._bars: Progress | None = None
        self._tasks: dict[str, TaskID] = {}
        self._shown: set[tuple[str, Note]] = set()
        if sys.stderr.isatty():
            columns = (
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                MofNCompleteColumn(),
            )
            step = TextColumn("{task.fields[step]}", markup=False)
            # Refreshed by hand: a thread of its own would be unsafe when the workers fork.
            self._bars = Progress(
                *columns,
                TimeElapsedColumn(),
                step,
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )

    def __enter__(self) -> "Display":
        if self._bars:
            self._bars.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._bars:
            self._bars.stop()

    def say(self, text: str, level: int = logging.INFO) -> None:
        prefix = f"{logging.getLevelName(level)} " if level > logging.INFO else ""
        if self._bars:
            self._bars.console.print(
                prefix + text,
                style=_STYLES.get(level),
                markup=False,
                highlight=False,
                emoji=False,
                soft_wrap=True,
            )
        else:
            print(f"{datetime.now():%H:%M:%S} {prefix}{text}", file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        """Print a result, as against a message: it goes to standard output."""
        if self._bars:
            self._bars.stop()
        print(text, flush=True)

    def notes(self, who: str, notes: Iterable[Note]) -> None:
        for note in notes:
            if (who, note) not in self._shown:
                self._shown.add((who, note))
                self.say(f"{who}: {note.text}", note.level)

    def advance(self, who: str, done: int, total: int, step: str) -> None:
        if self._bars:
            if who not in self._tasks:
                self._tasks[who] = self._bars.add_task(who, step=step)
            self._bars.update(
                self._tasks[who], completed=done, total=total, step=step, refresh=True
            )

    def finish(self, who: str) -> None:
        if self._bars and who in self._tasks:
            self._bars.remove_task(self._tasks.pop(who))

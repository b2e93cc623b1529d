"""A task run's events."""

import logging
import re
import unicodedata
from collections import Counter

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.tables import Table, read_table
from bids_mrfparc.methods.glm import Events
from bids_mrfparc.wording import counted

log = logging.getLogger(__name__)

_COLUMNS = ("onset", "duration", "trial_type")
_LIKE_TRIAL_TYPE = re.compile("type|cond")
_NO_NAME = ("", "n/a", "#n/a", "nan")
# A scan that was stopped early has late events too, but not both an hour and five runs late.
_LATEST_SECONDS, _LATEST_RUNS = 3600, 5
# Events that each outlast this many of their own kind have durations in other units.
_MOST_OVERLAPS = 10
_IN_SECONDS = "Are the times in milliseconds? Give them in seconds from the run's first volume."


def read_events(file: File, task: str, run_seconds: float) -> Events:
    """Seconds from the first volume in the file. With no `trial_type`, the task names them."""
    table = read_table(file.path, _COLUMNS.__contains__, "the columns onset and duration")
    onset, duration = (table.numbers(name, may_lack=True) for name in ("onset", "duration"))
    if (negative := duration < 0).any():
        raise table.fault(int(negative.argmax()), "duration", "is negative", "Correct that cell.")
    names = _trial_types(table, task)

    used = np.isfinite(onset) & np.array([name.lower() not in _NO_NAME for name in names], bool)
    if not used.all():
        rows = counted(int((~used).sum()), "row")
        log.warning("%s: left out %s with no onset or no trial_type.", file.path.name, rows)
    used &= ~_after_the_scan(np.where(used, onset, np.nan), run_seconds, file)
    if np.isnan(duration[used]).any():
        log.warning("%s: events with no duration were modelled as impulses.", file.path.name)
    conditions = _one_spelling([names[row] for row in np.flatnonzero(used)], file)
    events = Events(onset[used], np.nan_to_num(duration[used]), conditions)
    _check_durations(events, run_seconds, file)
    return events


def spelling_key(name: str) -> str:
    """Equal for two names that differ only in letter case, letter width or a final stop."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".,;")


def _trial_types(table: Table, task: str) -> list[str]:
    names = table.text("trial_type") if "trial_type" in table else []
    if any(name.lower() not in _NO_NAME for name in names):
        return names
    if len(table) and (columns := list(filter(_LIKE_TRIAL_TYPE.search, table.columns))):
        log.warning(
            "%s gives no trial_type, so all its events are one condition. Is it the column %r?",
            table.path.name,
            columns[0],
        )
    return [task] * len(table)


def _after_the_scan(onset: np.ndarray, run_seconds: float, file: File) -> np.ndarray:
    """Which events the scanner missed. Refuses times that no early stop can explain."""
    late = onset >= run_seconds
    if not late.any():
        return late
    last = np.nanmax(onset)
    if last > max(_LATEST_SECONDS, _LATEST_RUNS * run_seconds) or np.nanmin(onset) >= run_seconds:
        cause = f"an event starts at {last:g} s, past the end of the run at {run_seconds:g} s."
        raise refusal(cause, _IN_SECONDS, file=file)
    log.warning(
        "%s: left out %s after the end of the run at %g s. The last starts at %g s.",
        file.path.name,
        counted(int(late.sum()), "event"),
        run_seconds,
        last,
    )
    return late


def _one_spelling(names: list[str], file: File) -> tuple[str, ...]:
    """Names with one `spelling_key` take their commonest spelling."""
    spelling: dict[str, str] = {}
    for name, _ in Counter(names).most_common():
        usual = spelling.setdefault(spelling_key(name), name)
        if name != usual:
            log.warning("%s: %r and %r were read as one condition.", file.path.name, usual, name)
    return tuple(spelling[spelling_key(name)] for name in names)


def _check_durations(events: Events, run_seconds: float, file: File) -> None:
    for name in events.conditions:
        own = np.array(events.condition) == name
        duration, gaps = events.duration[own], np.diff(np.unique(events.onset[own]))
        if duration.max() > 2 * run_seconds:
            cause = f"an event lasts {duration.max():g} s, in a run of {run_seconds:g} s."
            raise refusal(cause, _IN_SECONDS, file=file)
        if len(gaps) > 1 and np.median(duration) > _MOST_OVERLAPS * np.median(gaps):
            raise refusal(
                f"the events of {name!r} last {np.median(duration):g} s, "
                f"but start {np.median(gaps):g} s apart.",
                _IN_SECONDS,
                file=file,
            )

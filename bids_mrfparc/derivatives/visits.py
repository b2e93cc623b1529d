"""A participant's results by session. Maps of different visits are never mixed."""

import re
from collections.abc import Sequence

from .records import Record

_EARLY = re.compile(r"pre|base|before", re.IGNORECASE)
_LATE = re.compile(r"post|follow|after", re.IGNORECASE)


def by_visit(records: Sequence[Record]) -> dict[str | None, list[Record]]:
    """By the session's label, None for no session, from the first visit to the last.

    Results hold no dates, so the labels decide: "preop" comes before "postop", and 2 before 10.
    """
    visits: dict[str | None, list[Record]] = {}
    for record in records:
        visits.setdefault(record.names.source.get("ses"), []).append(record)
    return {label: visits[label] for label in sorted(visits, key=_order)}


def last_mapped(visits: dict[str | None, list[Record]]) -> str | None:
    """The last visit that maps any area, or else the last. The summary shows this one."""
    mapped = [
        label
        for label, records in visits.items()
        if any(record.analysis.areas(record) for record in records)
    ]
    return (mapped or list(visits))[-1]


def _order(label: str | None) -> tuple[int, str]:
    label = label or ""
    padded = re.sub(r"\d+", lambda number: number[0].zfill(12), label)
    if _EARLY.match(label):
        return 0, padded
    return (2 if _LATE.match(label) else 1), padded

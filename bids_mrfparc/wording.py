"""Counts and lists in messages and pages."""

from collections.abc import Sequence


def counted(n: int, noun: str) -> str:
    """As in "1 run" and "2 runs"."""
    return f"{n} {noun}" if n == 1 else f"{n} {noun}s"


def listed(names: Sequence[str], most: int) -> str:
    """The first `most` names, and how many more there are."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"


def one_line(message: object) -> str:
    """A message of several lines, such as a refusal, as part of a sentence."""
    return " ".join(str(message).split())

"""From an index to a side, or to the reason that there is none."""

from collections.abc import Sequence
from typing import NamedTuple

from .index import Estimate

UNCERTAIN = "uncertain"
# The usual cut. "Bilateral" also needs an interval that rules out clear dominance.
BILATERAL, CLEAR_DOMINANCE = 0.2, 0.4
# Less of a region than this does not speak for it.
LEAST_MEASURED = 1 / 3


class Doubt(NamedTuple):
    """Something that can hide language in one hemisphere's region."""

    hemisphere: str
    region: str
    text: str


class Verdict(NamedTuple):
    side: str
    reason: str = ""  # for an uncertain side


def judge(estimate: Estimate | None, measured: float, doubts: Sequence[Doubt]) -> Verdict:
    """`measured` is the share of the region that could be compared with the other side.

    A doubt can only weaken its own hemisphere. So that hemisphere's dominance stands in spite of
    it, and any other result could be its doing.
    """
    if estimate is None or measured < LEAST_MEASURED:
        causes = [doubt.text for doubt in doubts]
        return Verdict(UNCERTAIN, " ".join([f"Only {measured:.0%} could be compared.", *causes]))
    verdict = _by_interval(estimate)
    against = [doubt.text for doubt in doubts if doubt.hemisphere != verdict.side]
    if against:
        return Verdict(UNCERTAIN, " ".join([verdict.reason, *against]).strip())
    return verdict


def unless_opposed(verdict: Verdict, parts: Sequence[Verdict], what: str) -> Verdict:
    """A whole has no side if its parts, which `what` names, have opposite ones."""
    if {"left", "right"} <= {part.side for part in parts}:
        return Verdict(UNCERTAIN, f"{what} point to opposite sides.")
    return verdict


def _by_interval(estimate: Estimate) -> Verdict:
    low, high = estimate.interval
    if not estimate.above_noise:
        return Verdict(UNCERTAIN, "The signal is no stronger than noise.")
    if estimate.index > BILATERAL and low > 0:
        return Verdict("left")
    if estimate.index < -BILATERAL and high < 0:
        return Verdict("right")
    if abs(estimate.index) <= BILATERAL and max(-low, high) < CLEAR_DOMINANCE:
        return Verdict("bilateral")
    return Verdict(UNCERTAIN, "The interval is too wide to tell.")

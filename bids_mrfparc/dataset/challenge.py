"""Which runs hold a challenge with CO2, by gas or by holding the breath, and when it came."""

import logging
import math
import re

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File

from .events import read_events
from .runs import Run, is_rest

log = logging.getLogger(__name__)

_SURELY_CO2 = r"co[2₂]|hypercap|hypercarb|carbogen|carbondioxide|breathh[oe]ld|holdbreath|apno?ea"
_CO2 = re.compile(_SURELY_CO2 + r"|^(cvr|gas|hc|bh|challenge)(on|block)?\d*$")
_CHALLENGE_TASK = re.compile(_SURELY_CO2 + r"|cvr|vasoreact|^(gas|bh|breath)(task|challenge)?\d*$")
# The hand may hold too, so this counts only in a run that is known to be a challenge.
_HOLD = re.compile(r"^hold(ing)?\d*$")
_AIR = re.compile(
    r"normo|eucap|baseline|recover|^(medical|room)?air(only|on|block)?\d*$|^rest(ing)?\d*$"
    r"|off\d*$|^(no|non|pre|post)(co|gas|hyper|breathh)"
    r"|^(normal|free|paced|self|breathe|breathin|breathout|inhale|exhale)(?!.*(hold|co2|gas))"
)
_UNNAMED = "unnamed"


def is_challenge(run: Run) -> bool:
    """Whether the name of a BOLD run's task, or of one of its conditions, says so."""
    conditions = map(_plain, run.events.conditions if run.events else [])
    named = any(re.search(_SURELY_CO2, word) for word in conditions)
    return not is_rest(run.bold) and (named or bool(_CHALLENGE_TASK.search(_plain(run.task))))


def find_blocks(
    file: File, task: str | None, trusted: bool, run_seconds: float = math.inf
) -> np.ndarray | None:
    """(n, 2) seconds: start and end of the CO2 blocks, in order and apart. None if there are none.

    Functional ASL has events too. So a condition or task that does not name CO2 counts only if it
    is `trusted`.
    """
    events = read_events(file, task or _UNNAMED, run_seconds)
    words = {name: _plain(name) for name in events.conditions}
    others = [name for name, word in words.items() if not _AIR.search(word)]
    chosen = [name for name in others if _CO2.search(words[name]) or name == _UNNAMED]
    if not chosen and trusted:
        chosen = [name for name in others if _HOLD.search(words[name])]
    if not chosen and trusted and len(others) == 1:
        chosen = others
        log.warning(
            "%s does not name CO2. Its %r events were taken as the CO2 blocks.",
            file.path.name,
            others[0],
        )
    if not chosen:
        return None
    if unknown := [name for name in others if name not in chosen]:
        log.warning(
            "In %s, only %s count as CO2. The time of %s counts as air.",
            file.path.name,
            chosen,
            unknown,
        )
    if len({re.sub(r"(?<!co)\d+$", "", words[name]) for name in chosen}) > 1:
        log.warning("In %s, %s were all taken as the same dose of CO2.", file.path.name, chosen)

    used = np.isin(events.condition, chosen)
    if not events.duration[used].all():
        raise refusal(
            "a CO2 block has no duration.", "Give each block's length in seconds.", file=file
        )
    blocks: list[list[float]] = []
    for start, length in sorted(zip(events.onset[used], events.duration[used], strict=True)):
        if blocks and start <= blocks[-1][1]:
            if chosen == [task or _UNNAMED]:
                cause = (
                    "events with no trial_type follow each other without a gap, so some may be air."
                )
                raise refusal(cause, "Add a column trial_type that says CO2 or air.", file=file)
            blocks[-1][1] = max(blocks[-1][1], start + length)
        else:
            blocks.append([start, start + length])
    return np.array(blocks)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())

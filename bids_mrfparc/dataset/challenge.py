"""When an ASL run's CO2 blocks were."""

import logging
import math
import re

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File

from .events import read_events

log = logging.getLogger(__name__)

_CO2 = re.compile(
    r"co[2₂]|hyperca|carbogen|carbondioxide|breathhold|^(cvr|gas|hc|bh|challenge)(on|block)?\d*$"
)
_AIR = re.compile(
    r"normo|eucap|baseline|recover|^(medical|room)?air(only|on|block)?\d*$|^rest(ing)?\d*$|off\d*$|^(no|non|pre|post)(co|gas|hyper)"
)
_UNNAMED = "unnamed"


def find_blocks(
    file: File, task: str | None, trusted: bool, run_seconds: float = math.inf
) -> np.ndarray | None:
    """(n, 2) start and end of the CO2 blocks, in order and apart. None if the events are not those of a challenge.

    Functional ASL has events too. So a condition or task that does not name CO2 counts only if it is `trusted`.
    """
    events = read_events(file, task or _UNNAMED, run_seconds)
    words = {name: re.sub(r"[\W_]", "", name.lower()) for name in events.conditions}
    others = [name for name, word in words.items() if not _AIR.search(word)]
    chosen = [name for name in others if _CO2.search(words[name]) or name == _UNNAMED]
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

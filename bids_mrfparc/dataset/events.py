"""A task run's events."""

import logging

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.tables import read_table
from bids_mrfparc.methods.glm import Events

log = logging.getLogger(__name__)

_COLUMNS = ("onset", "duration", "trial_type")


def read_events(file: File, task: str, run_seconds: float) -> Events:
    """Times count from the first volume in the file. Events with no `trial_type` take the task's name."""
    table = read_table(file.path, _COLUMNS.__contains__, "the columns onset and duration")
    onset = table.numbers("onset", may_lack=True)
    duration = np.nan_to_num(table.numbers("duration", may_lack=True))
    names = table.text("trial_type") if "trial_type" in table else [""] * len(table)
    named = np.array([name.lower() not in ("", "n/a") for name in names], bool)
    if not named.any():
        names, named = [task] * len(table), ~named
    used = named & np.isfinite(onset)
    if not used.all():
        log.warning(
            "%d rows of %s have no onset or no trial_type, and were left out.",
            (~used).sum(),
            file.path.name,
        )
    if (duration < 0).any():
        raise table.fault(int(duration.argmin()), "duration", "is negative", "Correct that cell.")
    for name, values in (("starts at", onset[used]), ("lasts", duration[used] / 2)):
        if (values > run_seconds).any():
            longest = onset[used].max() if name == "starts at" else duration[used].max()
            raise refusal(
                f"an event {name} {longest:g} s, past the end of the run at {run_seconds:g} s.",
                "Are the times in milliseconds? Give them in seconds, for the volumes that this run has.",
                file=file,
            )
    return Events(
        onset[used],
        duration[used],
        tuple(name for name, use in zip(names, used, strict=True) if use),
    )

"""What both DICOM forms say of themselves, since they travel without the summary."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from bids_mrfparc.derivatives.area_rows import Row
from bids_mrfparc.derivatives.areas import VisitAreas
from bids_mrfparc.derivatives.trust import Trust
from bids_mrfparc.wording import one_line

log = logging.getLogger(__name__)

_MOST_WARNINGS = 3
_MOST_CHARACTERS = 8000  # DICOM's LT holds 10,240.


@dataclass(frozen=True)
class Caption:
    session: str | None
    comment: str

    def title(self, form: str) -> str:
        """The series' description."""
        text = f"fMRI areas, {form} (research)"
        return short_text(f"{text}, ses-{self.session}" if self.session else text)


def make_caption(
    mapping: VisitAreas, rows: Sequence[Row], trust: Trust, is_registered: bool
) -> Caption:
    """Also logs the summary's doubts."""
    doubts = [
        f"{row.name.capitalize()}: {row.in_sentences()}"
        for row in rows
        if row.needs_care and (row.gap_mm is None or row.caveats)
    ]
    doubts += [f"{limit.topic}: {limit.text}" for limit in trust.limits if limit.serious]
    doubts += map(one_line, trust.warnings[:_MOST_WARNINGS])
    for text in doubts:
        log.warning("%s", text)
    if is_registered:
        doubts.insert(0, "This series was registered to the one that was analysed.")
    day = max(record.made for record in mapping.records)[:10]
    comment = " ".join([f"Analysed {day}. Read it with the summary page.", *doubts])
    session = mapping.head.record.names.source.get("ses")
    return Caption(session, plain_text(comment)[:_MOST_CHARACTERS])


def plain_text(text: str) -> str:
    """One line that DICOM can hold in any character set."""
    return " ".join(text.encode("ascii", "replace").decode().replace("\\", "/").split())


def short_text(text: str) -> str:
    """Text that fits DICOM's LO."""
    return plain_text(text)[:64]

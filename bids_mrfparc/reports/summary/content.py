"""All that the summary says. The HTML and the PDF only lay it out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_mrfparc import __version__
from bids_mrfparc.derivatives.area_rows import CLOSE_MM, Row, area_rows, lesion_hemispheres
from bids_mrfparc.derivatives.areas import VisitAreas
from bids_mrfparc.derivatives.head import Head
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import Evidence, Finding, Limit
from bids_mrfparc.derivatives.trust import judge_trust
from bids_mrfparc.reports.volumes import lesion_source
from bids_mrfparc.wording import counted, listed, one_line

from .pictures import Strip, draw_strips

NOTICE = "Research software, not a medical device. It does not replace stimulation mapping."
_LANGUAGE = Finding("Side of language", "Not assessed", "", Evidence.ATLAS)
_MOST_FINDINGS, _MOST_WARNINGS, _MOST_CHARACTERS = 3, 3, 260
_BACKGROUNDS = {
    "T1w": "On the patient's own T1w, turned upright.",
    "normalised T1w": "On the patient's T1w as warped to the template.",
    "template": "On the template's brain, NOT the patient's.",
    "mean BOLD": "On the patient's mean functional image, as warped to the template.",
}


@dataclass(frozen=True)
class Summary:
    title: str
    made: str
    lesion: str
    mask: str  # the file that the lesion came from
    headline: str
    planes: Strip
    areas: Strip
    caption: str
    columns: tuple[str, ...]
    rows: list[Row]
    findings: list[Finding]
    limits: list[Limit]
    warnings: list[str]
    small_print: str


def summarise(mapping: VisitAreas, other_sessions: Sequence[str] = ()) -> Summary:
    """Texts are cut to a length, and lists to a number, that leave one sheet readable."""
    head, records = mapping.head, mapping.records
    name, session = f"sub-{head.record.participant}", head.record.names.source.get("ses")
    trust = judge_trust(mapping)
    rows = area_rows(mapping, trust)
    made = f"Analysed {_days(records)} by bids-mrfparc {__version__}. Full report: {name}.html."
    if other_sessions:
        made += f" Other sessions have their own pages: {listed(other_sessions, 4)}."
    warnings = [_cut(text) for text in trust.warnings[:_MOST_WARNINGS]]
    if n_more := len(trust.warnings) - len(warnings):
        warnings.append(f"The full report has {counted(n_more, 'more warning')}.")
    measured = "on the T1w" if head.kind == "T1w" else "IN THE TEMPLATE"
    return Summary(
        _cut(f"{name}, session {session}" if session else name),
        _cut(made),
        _lesion(head),
        _cut(lesion_source(head.record)),
        _headline(rows) if head.lesion.any() else "",
        *draw_strips(mapping),
        _caption(mapping),
        ("Area", f"Distance to the lesion, {measured}", "Found from", "How sure"),
        rows,
        _findings(records),
        [Limit(limit.topic, _cut(limit.text), limit.serious) for limit in trust.limits],
        warnings,
        _small_print(head),
    )


def _days(records: Sequence[Record]) -> str:
    days = sorted({record.made[:10] for record in records})
    return days[0] if len(days) == 1 else f"from {days[0]} to {days[-1]}"


def _lesion(head: Head) -> str:
    if not head.lesion.any():
        return "The lesion mask is empty" if lesion_source(head.record) else "No lesion is shown"
    sides = lesion_hemispheres(head)
    where = f"{sides[0]} hemisphere" if len(sides) == 1 else "both hemispheres"
    ml = np.count_nonzero(head.lesion) * head.grid.voxel_ml
    if head.lesion_is_own:
        # A registered mask is outlined as all the voxels that it touches, which is more.
        return f"Lesion: {where}, {head.record['Native'].get('LesionMaskMl', ml):.1f} ml"
    outline = "as all the functional voxels that it touches"
    if head.dilation_mm:
        outline = f"with a margin of {head.dilation_mm:g} mm"
    return f"Lesion: {where} (outlined {outline}, {ml:.1f} ml)"


def _headline(rows: list[Row]) -> str:
    close = [row for row in rows if row.gap_mm is not None and row.gap_mm <= CLOSE_MM]
    unsure = [row.name for row in rows if row.needs_care and row not in close]
    unknown = [row.name for row in rows if row.gap_mm is None and not row.needs_care]
    groups = {
        f"Within {CLOSE_MM} mm": [row.name for row in close],
        "May be close": unsure,
        "Unknown": unknown,
    }
    sentences = [f"{title}: {', '.join(names)}." for title, names in groups.items() if names]
    if not close and any(row.gap_mm is not None for row in rows):
        sentences.insert(0, f"No mapped area is within {CLOSE_MM} mm.")
    return " ".join(sentences)


def _caption(mapping: VisitAreas) -> str:
    head = mapping.head
    background = f"{_BACKGROUNDS[head.kind]} The patient's left is on the left."
    if any(len(mapping.holes(name)) for name in mapping.chosen):
        background += " Hatched cortex had no signal."
    if len(mapping.margin):
        background += f" The hatched {head.dilation_mm:g} mm around the lesion were left out."
    if not head.lesion.any():
        return f"{background} Above: through the usual place of the hand. Below: each area."
    return f"{background} Above: through the lesion (cyan). Below: each area, near the lesion."


def _findings(records: Sequence[Record]) -> list[Finding]:
    """For each title, the best evidence. Results of that kind which disagree are all shown."""
    found = [finding for record in records for finding in record.analysis.findings(record)]
    shown = []
    for title in dict.fromkeys([_LANGUAGE.title, *(finding.title for finding in found)]):
        own = [finding for finding in found if finding.title == title] or [_LANGUAGE]
        evidence = max(finding.evidence for finding in own)
        best = {finding.value: finding for finding in own if finding.evidence == evidence}
        if len(best) > 1:
            detail = f"The results disagree: {', '.join(best).lower()}. See the full report."
            shown.append(Finding(title, "Uncertain", _cut(detail), evidence))
        else:
            (only,) = best.values()
            shown.append(Finding(title, only.value, _cut(only.detail), evidence))
    return shown[:_MOST_FINDINGS]


def _small_print(head: Head) -> str:
    if head.kind == "T1w":
        where = "on the patient's T1w"
    else:
        where = "in the template, NOT in the patient's own head, whose size and shape differ"
    return (
        f"Distances are the shortest straight line from edge to edge, {where}. They are no finer "
        f"than {head.blur_mm:.0f} mm, and are not safe margins. Hand and face include sensory "
        "cortex. White-matter tracts were not assessed. The lesion itself, and cortex without "
        "colour, may still have function."
    )


def _cut(text: str) -> str:
    text = one_line(text)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…"

"""Writes a participant's summaries: one for each session, and the last under the plain name."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_mrfparc.derivatives.areas import COLORS, VisitAreas, read_areas
from bids_mrfparc.derivatives.files import atomic, write_text
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.visits import by_visit, last_mapped
from bids_mrfparc.reports.page import render
from bids_mrfparc.scratch import NO_ROOM
from bids_mrfparc.wording import one_line

from .content import NOTICE, Summary, summarise
from .pdf import summary_pdf

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sheet:
    """The summary that the long report opens with."""

    html: str
    links: dict[str, str]  # the files that were written, by what to call them


def write_summaries(output_dir: Path, records: Sequence[Record]) -> tuple[Sheet, VisitAreas | None]:
    """Returns the last visit's, with its areas. If that fails, the sheet says why."""
    participant = records[0].participant
    visits, links = by_visit(records), {}
    try:
        last = last_mapped(visits)
        for session in sorted(visits, key=lambda session: session == last):
            mapping = read_areas(visits[session])
            others = [other or "none" for other in visits if other != session]
            summary = summarise(mapping, others)
            if session == last:
                stem, title = f"sub-{participant}_summary", "The summary"
            else:
                label = session or "none"
                stem, title = f"sub-{participant}_ses-{label}_summary", f"Session {label}"
            html = _write(output_dir, stem, summary)
            links[f"{title} as PDF"] = f"{stem}.pdf"
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise
        reason = f"{type(error).__name__}: {one_line(error)}"
        log.warning("The summary of sub-%s could not be drawn (%s).", participant, reason)
        return Sheet(render("summary_failed.html", reason=reason), links), None
    return Sheet(html, links), mapping


def _write(output_dir: Path, stem: str, summary: Summary) -> str:
    sheet = render("summary.html", s=summary, notice=NOTICE, colors=COLORS)
    with atomic(output_dir / f"{stem}.pdf") as stream:
        stream.write(summary_pdf(summary))
    page = render("summary_page.html", title=summary.title, sheet=sheet)
    write_text(output_dir / f"{stem}.html", page)
    return sheet

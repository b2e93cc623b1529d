"""The language section of a participant's report."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.slices import Cut, overlay, slice_row
from bids_mrfparc.reports.volumes import Volumes
from bids_mrfparc.spaces.domain import Map, as_volume

from .summary import side_finding
from .tables import read_laterality

_CUTS = (Cut(2, 2, "temporal"), Cut(2, 16, "both"), Cut(1, 22, "frontal"))
_CAPTION = (
    "Brighter is stronger. The network is shown from a probability of 0.5, and tasks from "
    "p < 0.001, uncorrected. The lesion is cyan: only the task maps look inside it."
)


def participant_section(record: Record) -> Section:
    finding = side_finding(record)
    context = {
        "finding": finding,
        "rows": read_laterality(record).to_dict("records"),
        "doubts": record["Doubts"],
        "conditions": record["LanguageConditions"],
        "stood_in": record["TaskRunsStoodIn"],
        "maps": draw("language", _CAPTION, partial(_figures, record)),
    }
    facts = {
        finding.title: f"{finding.value}. {finding.detail}",
        "Language tasks": ", ".join(c["Condition"] for c in record["Contrasts"].values()) or "none",
        "Made": record["Made"][:10],
    }
    title = f"Language ({record.title})"
    return Section(title, "language.html", context, record["Warnings"], facts)


def _figures(record: Record) -> Iterator[Figure]:
    volumes, maps = Volumes(record, desc="language"), record["Maps"]
    if "rest" in maps:
        yield _row(volumes, "rest", volumes.map("probseg", **maps["rest"]), 0.5, 1)
    for label, facts in record["Contrasts"].items():
        values = volumes.map("statmap", contrast=label, desc=facts["Map"])
        yield _row(volumes, facts["Condition"][:50], values, 3, 10)
    if len(maps) > 1:
        yield _row(volumes, "together", volumes.map("probseg", **maps["combined"]), 0.5, 1)


def _row(volumes: Volumes, title: str, values: Map, low: float, high: float) -> Figure:
    figure, axes = slice_row(_CUTS, ["", title, ""], volumes.background, volumes.volume("lesion"))
    volume = as_volume(values)
    for ax, cut in zip(axes, _CUTS, strict=True):
        shown = np.ma.masked_less(cut.sample(volume), low)
        overlay(ax, cut, shown, cmap="autumn", vmin=low, vmax=high)
    return figure

"""The section on scans that were preprocessed or registered here."""

import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.preproc import products_behind
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.spaces.grid import Volume

from .page import Section, draw
from .slices import Cut, extent, lesion_cuts, slice_row

_UNCORRECTED = (
    "Distortion was not corrected in {}, so the functional images can be several mm off near the "
    "sinuses and ear canals. That needs a field map, or in part --distortion-correction anatomy."
)
_WITHOUT_FIELD_MAP = (
    "With no field map, distortion was estimated from the T1w. That removes only its broad part, "
    "so the functional images can still be several mm off near the sinuses and ear canals."
)
_CUTS = Cut(2, -12), Cut(2, 12), Cut(2, 50), Cut(1, -22), Cut(1, -60)


def preproc_sections(records: Iterable[Record]) -> list[Section]:
    """One section with a picture of each registration, or none if there was none."""
    products = products_behind(records)
    if not products:
        return []
    context: dict[str, Any] = {}
    for product in products:
        for i, check in enumerate(product["Checks"]):
            fit = "".join(f" {_words(name)}: {value:.2f}." for name, value in check["Fit"].items())
            picture = draw(
                "alignment",
                f"{check['Title']}.{fit}",
                partial(_contours, product["Pictures"], i),
                True,
            )
            picture.name += f"{len(context) + 1}panel"
            context[picture.name] = picture
    runs = [product for product in products if product["Kind"] in ("bold", "asl")]
    warnings = [text for product in products for text in product["Warnings"]]
    facts = {"Lesion": "registered to the T1w"}
    if runs:
        methods = [method for run in runs if (method := _correction(run))]
        if len(methods) < len(runs):
            which = f"{len(runs) - len(methods)} of {len(runs)} runs" if methods else "any run"
            warnings.append(_UNCORRECTED.format(which))
        if any(_correction(run) and not run["FieldMapCorrected"] for run in runs):
            warnings.append(_WITHOUT_FIELD_MAP)
        through_t1w = all(run["HasT1w"] for run in runs)
        corrected = sum(run["SliceTimingCorrected"] for run in runs)
        facts = {
            "Template": ", ".join(sorted({run["Space"] for run in runs})),
            "Registered through": "the T1w" if through_t1w else "the mean functional image",
            "Slice timing": f"corrected in {corrected} of {len(runs)} runs",
            "Distortion": f"corrected in {len(methods)} of {len(runs)} runs",
        }
        if methods:
            facts["Distortion"] += f", by {' or '.join(dict.fromkeys(methods))}"
        if combined := sum("CombinedEchoTimes" in run for run in runs):
            facts["Echoes"] = f"combined in {combined} of {len(runs)} runs"
    return [Section("Preprocessing", "preproc.html", context, list(dict.fromkeys(warnings)), facts)]


def _correction(run: dict[str, Any]) -> str | None:
    """The method by which a run's distortion was corrected, if it was."""
    correction = run.get("DistortionCorrection", {})
    return correction["Method"] if correction.get("Applied") else None


def _contours(path: Path, i: int) -> Figure:
    with np.load(path) as arrays:
        shown: Any = {
            n: Volume.of(arrays[f"{n}{i}"], arrays["affine"])
            for n in ("image", "brain", "white", "lesion")
        }
    cuts = [*lesion_cuts(shown["lesion"])[:1], *_CUTS][: len(_CUTS)]
    figure, axes = slice_row(cuts, [""] * len(cuts), shown["image"], shown["lesion"])
    figure.set_size_inches(1.4 * figure.get_size_inches())
    for ax, cut in zip(axes, cuts, strict=True):
        for name, color in (("brain", "red"), ("white", "yellow")):
            if (inside := cut.sample(shown[name], smooth=True)).max() > 0.5:
                ax.contour(
                    inside, [0.5], colors=color, linewidths=0.6, extent=extent(cut), origin="lower"
                )
    return figure


def _words(name: str) -> str:
    return re.sub("(?<=.)([A-Z])", r" \1", name).capitalize()

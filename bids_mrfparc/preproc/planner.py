"""Decides what to preprocess for a participant, and what an earlier job has already made."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.raw import derived_series, find_raw_runs, same_run
from bids_mrfparc.derivatives.preproc import check_folder, preproc_folders, products_behind
from bids_mrfparc.derivatives.records import read_records
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.settings import Settings

from .plan import RawPlan, Visit
from .visit import plan_visit

log = logging.getLogger(__name__)

INSTALL = "pip install 'bids-mrfparc[raw]'"


def plan_raw(
    datasets: list[Dataset], participant: str, settings: Settings, analyses: Sequence[Analysis]
) -> RawPlan:
    """`datasets` must not include our own folders of preprocessed scans."""
    plan, roots = RawPlan(participant), preproc_folders(settings.output_dir)
    is_new = not any((root / f"sub-{participant}").is_dir() for root in roots)
    if settings.preprocess == "never" and is_new:
        return plan
    with collect_notes() as plan.notes:
        try:
            _plan(plan, Index(datasets, participant), roots, settings, analyses)
        except InputError as error:
            plan.fault = None if settings.preprocess == "never" else str(error)
    return plan


def _plan(
    plan: RawPlan, index: Index, roots: list[Path], settings: Settings, analyses: Sequence[Analysis]
) -> None:
    derived = derived_series(index, "bold") + derived_series(index, "asl")
    raw = _wanted_runs(index, settings, analyses)
    if settings.preprocess == "always":
        plan.replaced = [file.path for file in derived if any(same_run(file, run) for run in raw)]
        derived = [file for file in derived if file.path not in plan.replaced]
    raw = [run for run in raw if not any(same_run(run, file) for file in derived)]
    in_use = _products_in_use(settings.output_dir, plan.participant, analyses)
    for session in sorted({file.get("ses") for file in raw + derived}, key=str):
        if session in settings.selection.sessions or not settings.selection.sessions:
            runs = [file for file in raw if file.get("ses") == session]
            others = [file for file in derived if file.get("ses") == session]
            plan.visits.append(_in_best_folder(index, runs, others, settings, roots, in_use))
    if settings.preprocess != "never" and plan.to_make:
        for product in plan.to_make:
            check_folder(product.root)
        _require_extra(plan, bool(derived) and settings.preprocess == "auto")


def _products_in_use(
    output_dir: Path, participant: str, analyses: Sequence[Analysis]
) -> list[dict[str, Any]]:
    with suppress(InputError):  # A damaged record is reported when results are written.
        return products_behind(read_records(output_dir, participant, analyses))
    return []


def _in_best_folder(
    index: Index,
    runs: list[File],
    others: list[File],
    settings: Settings,
    roots: list[Path],
    in_use: list[dict[str, Any]],
) -> Visit:
    """The one with the least left to do, where nothing is changed that a result was made from."""
    fingerprints = {record["Path"]: record["Fingerprint"] for record in in_use}
    best, is_diverted = None, False
    for root in roots:
        if best and not (best.to_make and root.exists()):
            break
        visit = plan_visit(index, runs, others, settings, root)
        if any(
            fingerprints.get(root / product.record) not in (None, product.fingerprint)
            for product in visit.products
        ):
            is_diverted = True
        elif best is None or len(visit.to_make) < len(best.to_make):
            best = visit
    assert best is not None, "The last folder is a new one."
    if is_diverted and best.to_make:
        log.info(
            "Earlier results were made from scans preprocessed with other inputs or settings. "
            "Those are kept, and the new ones go to derivatives/%s.",
            best.to_make[0].root.name,
        )
    return best


def _wanted_runs(index: Index, settings: Settings, analyses: Sequence[Analysis]) -> list[File]:
    wanted = [analysis for analysis in analyses if settings.wants(analysis.name)]
    return [
        run
        for modality in dict.fromkeys(analysis.modality for analysis in wanted)
        for run in find_raw_runs(index, settings.selection, modality)
        if any(a.modality == modality and a.wants_raw(run, index, settings) for a in wanted)
    ]


def _require_extra(plan: RawPlan, has_others: bool) -> None:
    if all(find_spec(name) for name in ("ants", "onnxruntime", "skimage")):
        return
    missing = plan.to_make
    runs = [job.run for visit in plan.visits for job in visit.runs if job.product in missing]
    scans = [visit.lesion.scan for visit in plan.visits if visit.lesion and visit.to_make]
    if has_others and not scans:
        text = "%s could not be preprocessed without the extra `raw`. Install it with: %s"
        log.warning(text, ", ".join(run.name for run in runs), INSTALL)
        plan.visits = [visit for visit in plan.visits if not visit.to_make]
    elif runs:
        raise refusal(
            "these files must be preprocessed or registered, and the extra `raw` is not installed.",
            f"Install it with `{INSTALL}`, or pass fMRIPrep's output with --derivatives.",
            files=[*(run.file for run in runs), *scans],
        )
    else:
        raise refusal(
            "the lesion mask was drawn on a scan that may not line up with the preprocessed T1w, "
            "and registering it needs the extra `raw`.",
            f"Install it with `{INSTALL}`. Or move the mask onto that T1w yourself, and add "
            "_space-T1w to its name.",
            mask=[visit.drawn.mask for visit in plan.visits if visit.drawn and visit.lesion],
            scan=scans,
        )

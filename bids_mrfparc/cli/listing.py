"""What --dry-run prints."""

import logging
from collections.abc import Iterator
from textwrap import indent

from bids_mrfparc.analyses.combo.plan import ComboJob
from bids_mrfparc.analyses.networks.plan import NetworksJob
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.session.plan import Plan
from bids_mrfparc.session.session import Session

from .cvr_listing import describe_cvr


def describe_plan(plan: Plan) -> str:
    state = (
        "would fail in part" if plan.setbacks else "ready" if plan.has_work else "nothing selected"
    )
    lines = [f"sub-{plan.participant}: {'would fail' if plan.faults else state}"]
    for described in (
        *map(_describe_networks, plan.units),
        *map(_describe_combo, plan.combos),
        *map(describe_cvr, plan.cvr),
    ):
        lines += [f"  {line}" for line in described]
    for note in dict.fromkeys(plan.notes):
        lines.append(f"  {'warning' if note.level >= logging.WARNING else 'note'}: {note.text}")
    lines += [indent(f"fault: {fault}", "  ") for fault in plan.faults + plan.setbacks]
    return "\n".join(lines)


def _describe_networks(unit: NetworksJob) -> Iterator[str]:
    yield f"networks: {unit.names.path('*')}"
    for run in unit.runs:
        yield from _describe_run("run", run)
    for run, conditions in [] if unit.stands_in else unit.session.tasks:
        if any(condition.is_mapped for condition in conditions):
            yield from _describe_run("task run", run)
        else:
            yield f"  skipped:      {run.bold} (not rest, and no condition is motor or in --task-networks)"
    yield from _describe_lesion(unit.session)
    yield f"  atlas transform: {unit.session.atlas_mapping}"


def _describe_combo(unit: ComboJob) -> Iterator[str]:
    yield f"combo: {unit.names.path('*', contrast='*')}"
    yield f"  conditions:   {', '.join(contrast.condition.name for contrast in unit.contrasts)}"
    for run in unit.spontaneous or [run for run, _ in unit.tasks]:
        yield from _describe_run("task run", run)
    for run in unit.rest:
        yield from _describe_run("resting run", run)
    yield from _describe_lesion(unit.session)
    yield f"  electrodes:   {unit.electrodes.file if unit.electrodes else 'none'}"


def _describe_lesion(session: Session) -> Iterator[str]:
    yield f"  lesion:       {session.lesion.file if session.lesion else 'none'}"
    for path in session.lesion_transforms:
        yield f"    transform:  {path}"


def _describe_run(role: str, run: Run) -> Iterator[str]:
    keep = run.confounds.keep
    yield f"  {role + ':':<13} {run.bold} (TR {run.tr:g} s, {keep.sum()} of {len(keep)} volumes kept)"
    yield f"    confounds:  {run.confounds_file or 'none'}"
    yield f"    brain mask: {run.brain_mask or 'none'}"
    yield f"    events:     {run.events_file or 'none'}"

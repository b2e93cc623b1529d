"""What --dry-run prints."""

import logging
from collections.abc import Iterator
from textwrap import indent

from ..dataset.runs import Run
from ..workflows.plan import Plan, Unit


def describe_plan(plan: Plan) -> str:
    lines = [
        f"sub-{plan.participant}: {'would fail' if plan.faults else 'ready' if plan.units else 'nothing selected'}"
    ]
    for unit in plan.units:
        lines += [f"  {line}" for line in _describe_unit(unit)]
    for note in dict.fromkeys(plan.notes):
        lines.append(f"  {'warning' if note.level >= logging.WARNING else 'note'}: {note.text}")
    lines += [indent(f"fault: {fault}", "  ") for fault in plan.faults]
    return "\n".join(lines)


def _describe_unit(unit: Unit) -> Iterator[str]:
    session = unit.session
    yield f"result: {unit.names.path('*')}"
    for run in unit.runs:
        yield from _describe_run("run", run)
    for run, conditions in session.tasks:
        if not unit.stands_in:
            if any(condition.is_mapped for condition in conditions):
                yield from _describe_run("task run", run)
            else:
                yield f"  skipped:      {run.bold} (not rest, and no condition is motor or in --task-networks)"
    yield f"  lesion:       {session.lesion.file if session.lesion else 'none'}"
    for path in session.lesion_transforms:
        yield f"    transform:  {path}"
    yield f"  atlas transform: {session.atlas_route}"


def _describe_run(role: str, run: Run) -> Iterator[str]:
    keep = run.confounds.keep
    yield f"  {role + ':':<13} {run.bold} (TR {run.tr:g} s, {keep.sum()} of {len(keep)} volumes kept)"
    yield f"    confounds:  {run.confounds_file or 'none'}"
    yield f"    brain mask: {run.brain_mask or 'none'}"
    yield f"    events:     {run.events_file or 'none'}"

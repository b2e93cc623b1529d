"""What --dry-run prints."""

import logging
from textwrap import indent

from bids_mrfparc.notes import Note
from bids_mrfparc.session.participant import Plan


def describe_plan(plan: Plan) -> str:
    if plan.faults:
        state = "would fail in part" if plan.jobs else "would fail"
    else:
        state = "ready" if plan.jobs else "nothing selected"
    lines = [f"sub-{plan.participant}: {state}"]
    for analysis, jobs in plan.jobs.items():
        for job in jobs:
            lines.append(f"  {analysis}: {job.names.path('*')}")
            lines += [f"    {line}" for line in job.describe()]
    lines += map(describe_note, plan.notes)
    lines += [indent(f"fault: {fault}", "  ") for fault in plan.faults]
    return "\n".join(lines)


def describe_note(note: Note) -> str:
    return f"  {'warning' if note.level >= logging.WARNING else 'note'}: {note.text}"

"""The participant level."""

import logging
from collections.abc import Sequence
from functools import partial

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.dataset.index import Dataset, Index, find_datasets, list_participants
from bids_mrfparc.derivatives.folder import describe_folder, read_description
from bids_mrfparc.errors import InputError
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.reports.methods_text import folder_text, write_citation
from bids_mrfparc.session.participant import Plan, plan_participant
from bids_mrfparc.session.workflow import WRITE, participant_graph
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.wording import counted

from .arguments import choose_participants
from .listing import describe_plan
from .preprocess import preprocess
from .progress import Display
from .running import run_graphs

# Participants in one graph, for each process. It bounds the scheduler's work and the temporary
# files.
_BATCH_PER_PROCESS = 4
_BATCH_ON_SLURM = 50


def run_participants(settings: Settings, analyses: Sequence[Analysis], display: Display) -> int:
    """Returns the exit code. Raises InputError for wrong usage."""
    read_description(settings.output_dir)
    datasets = find_datasets(settings.bids_dir, settings.derivatives)
    participants = choose_participants(
        settings.selection.participants, list_participants(datasets), settings.bids_dir
    )
    with collect_notes() as notes:
        atlas = open_atlas(settings.atlas, settings.atlas_labels)
    display.notes("atlas", notes)
    for label in (label for labels in settings.task_networks.values() for label in labels):
        atlas.find(label)

    done: list[str] = []
    failed: list[str] = []
    written = False
    size = (
        _BATCH_PER_PROCESS * settings.running.nprocs
        if settings.running.slurm is None
        else _BATCH_ON_SLURM
    )
    for start in range(0, len(participants), size):
        batch = participants[start : start + size]
        with preprocess(datasets, batch, settings, analyses, display) as raw:
            done, failed = done + raw.pending, failed + raw.failed
            plans = [
                plan_participant(raw.datasets, label, settings, atlas, analyses)
                for label in raw.ready
            ]
            for plan in plans:
                _announce(plan, settings, display)
            busy = [plan for plan in plans if plan.jobs]
            if busy and not settings.running.dry_run:
                links = {dataset.name: dataset.root for dataset in raw.datasets}
                describe_folder(settings.output_dir, links, analyses)
            graphs = [
                participant_graph(plan, settings, atlas, analyses, len(busy)) for plan in busy
            ]
            endings = ["written in part" if plan.faults else "done" for plan in busy]
            outcomes = run_graphs(graphs, settings, display, endings)
        written |= any(WRITE in outcome.done for outcome in outcomes)
        unfinished = {outcome.graph.label for outcome in outcomes if not outcome.finished}
        for plan in plans:
            if plan.faults or f"sub-{plan.participant}" in unfinished:
                failed.append(plan.participant)
            elif plan.jobs:
                done.append(plan.participant)
    if not done and not failed:
        raise InputError(f"no run fits the selection. {_choices(datasets, participants[0])}")

    if written:
        text = partial(folder_text, settings.output_dir, participants, analyses)
        write_citation(settings.output_dir, text)
    verb = "ready" if settings.running.dry_run else f"done, in {settings.output_dir}"
    display.say(f"{len(done)} of {counted(len(done) + len(failed), 'participant')} {verb}")
    if failed:
        display.say(
            f"Not done, or only in part: {', '.join(f'sub-{label}' for label in sorted(failed))}",
            logging.WARNING,
        )
    return int(bool(failed))


def _announce(plan: Plan, settings: Settings, display: Display) -> None:
    who = f"sub-{plan.participant}"
    if settings.running.dry_run:
        display.show(describe_plan(plan))
    elif plan.jobs:
        display.notes(who, plan.notes)
        for fault in plan.faults:
            text = f"{who}: {fault}\nThe results that do not need this are still made."
            display.say(text, logging.ERROR)
    elif plan.faults:
        first, *others = plan.faults
        more = f"\n--dry-run lists {len(others)} more." if others else ""
        display.say(f"{who}: {first}{more}", logging.ERROR)
    else:
        display.say(f"{who}: skipped, because no run fits the selection.", logging.WARNING)


def _choices(datasets: list[Dataset], participant: str) -> str:
    runs = Index(datasets, participant).query(suffix="bold")
    sessions, tasks = (
        ", ".join(sorted({f.entities[key] for f in runs if key in f.entities}))
        for key in ("ses", "task")
    )
    return (
        f"sub-{participant} has the sessions: {sessions or 'none'}; and the tasks: "
        f"{tasks or 'none'}."
    )

"""The participant level."""

import logging
from functools import partial

from bids_mrfparc.dataset.index import Dataset, Index, find_datasets, list_participants
from bids_mrfparc.derivatives.folder import describe_folder, read_description
from bids_mrfparc.engine.execute import Outcome, execute, write_graph
from bids_mrfparc.errors import InputError
from bids_mrfparc.locks import lock
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.reports.methods_text import folder_text, write_citation
from bids_mrfparc.session.plan import Plan, plan_participant
from bids_mrfparc.session.workflow import init_participant_wf
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas, open_atlas

from .arguments import choose_participants
from .listing import describe_plan
from .progress import Display
from .raw import preprocess

# Participants in one graph, for each process. It bounds the scheduler's work and the temporary files.
_BATCH_PER_PROCESS = 4
_BATCH_ON_SLURM = 50


def run_participants(settings: Settings, display: Display) -> int:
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
        raw = preprocess(
            datasets, batch, settings, display, partial(_listen, display, "preprocessed")
        )
        done, failed = done + raw.pending, failed + raw.failed
        plans = [plan_participant(raw.datasets, label, settings, atlas) for label in raw.ready]
        for plan in plans:
            _announce(plan, settings, display)
        failed += [plan.participant for plan in plans if plan.faults]
        partly = {plan.participant for plan in plans if plan.setbacks}
        for outcome in _run(
            [plan for plan in plans if plan.has_work and not plan.faults],
            raw.datasets,
            settings,
            atlas,
            display,
        ):
            (failed if outcome.failure or outcome.participant in partly else done).append(
                outcome.participant
            )
            written |= not outcome.failure
    if not done and not failed:
        raise InputError(f"no run fits the selection. {_choices(datasets, participants[0])}")

    if written and not settings.running.dry_run:
        with lock(
            settings.output_dir
        ):  # The job that writes last must be the one that looked last.
            write_citation(settings.output_dir, folder_text(settings.output_dir, participants))
    verb = "ready" if settings.running.dry_run else f"done, in {settings.output_dir}"
    display.say(f"{len(done)} of {len(done) + len(failed)} participants {verb}")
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
    elif plan.faults:
        more = f"\n--dry-run lists {len(plan.faults) - 1} more." * (len(plan.faults) > 1)
        display.say(f"{who}: {plan.faults[0]}{more}", logging.ERROR)
    elif plan.has_work:
        display.notes(who, plan.notes)
        for setback in plan.setbacks:
            display.say(
                f"{who}: {setback}\nThe results that do not need this are still made.",
                logging.ERROR,
            )
    else:
        display.say(f"{who}: skipped, because no run fits the selection.", logging.WARNING)


def _run(
    plans: list[Plan], datasets: list[Dataset], settings: Settings, atlas: Atlas, display: Display
) -> list[Outcome]:
    workflows = {plan.participant: init_participant_wf(plan, settings, atlas) for plan in plans}
    if settings.running.write_graph:
        for workflow in workflows.values():
            display.say(f"Workflow graph: {write_graph(workflow, settings.output_dir / 'logs')}")
    if settings.running.dry_run or not plans:
        return [Outcome(label, 0) for label in workflows]

    describe_folder(settings.output_dir, {dataset.name: dataset.root for dataset in datasets})
    return execute(workflows, settings.running, partial(_listen, display, "done"))


def _listen(display: Display, success: str, outcome: Outcome, step: str, status: str) -> None:
    who = f"sub-{outcome.participant}"
    display.advance(who, outcome.n_done, outcome.n_steps, step)
    if status == "start" and display.verbose:
        display.say(f"{who}: running {step}")
    display.notes(who, outcome.notes)
    if outcome.failure or outcome.n_done == outcome.n_steps:
        display.finish(who)
        display.say(
            f"{who}: {outcome.failure or success}",
            logging.ERROR if outcome.failure else logging.INFO,
        )


def _choices(datasets: list[Dataset], participant: str) -> str:
    runs = Index(datasets, participant).query(suffix="bold")
    sessions, tasks = (
        ", ".join(sorted({f.entities[key] for f in runs if key in f.entities}))
        for key in ("ses", "task")
    )
    return f"sub-{participant} has the sessions: {sessions or 'none'}; and the tasks: {tasks or 'none'}."

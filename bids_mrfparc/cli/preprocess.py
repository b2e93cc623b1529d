"""The stage before the analyses: preprocesses the raw runs that need it."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from textwrap import indent

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.dataset.index import Dataset
from bids_mrfparc.derivatives.preproc import (
    dataset_name,
    describe_preproc,
    preproc_folders,
    preprocessing_turn,
)
from bids_mrfparc.notes import Note
from bids_mrfparc.preproc.plan import RawPlan
from bids_mrfparc.preproc.planner import plan_raw
from bids_mrfparc.settings import Settings

from .listing import describe_note
from .progress import Display
from .running import run_graphs


@dataclass(frozen=True)
class Preprocessed:
    datasets: list[Dataset]  # to search in place of those given
    ready: list[str]  # the participants whose analyses can be planned
    failed: list[str]
    pending: list[str]  # in a dry run, those who would be preprocessed first


@contextmanager
def preprocess(
    datasets: list[Dataset],
    participants: list[str],
    settings: Settings,
    analyses: Sequence[Analysis],
    display: Display,
) -> Iterator[Preprocessed]:
    """Make what the participants' analyses need and no pipeline has made.

    No other job changes it before the block ends, so the results must be written within.
    """
    ours = [root.resolve() for root in preproc_folders(settings.output_dir)]
    datasets = [dataset for dataset in datasets if dataset.root.resolve() not in ours]
    plans = {label: plan_raw(datasets, label, settings, analyses) for label in participants}
    with ExitStack() as turns:
        for label in sorted(plans):  # In one order, so that no two jobs wait for each other.
            if plans[label].products and not (plans[label].fault or settings.running.dry_run):
                turns.enter_context(preprocessing_turn(settings.output_dir, label))
                # The job before us may have made the same products, or others in their place.
                plans[label] = plan_raw(datasets, label, settings, analyses)
        yield _carry_out(list(plans.values()), datasets, settings, display)


def _carry_out(
    plans: list[RawPlan], datasets: list[Dataset], settings: Settings, display: Display
) -> Preprocessed:
    busy = [
        plan for plan in plans if not plan.fault and settings.preprocess != "never" and plan.to_make
    ]
    failed = [plan.participant for plan in plans if plan.fault]
    for plan in plans:
        if settings.running.dry_run and (plan.fault or any(plan is other for other in busy)):
            display.show(_describe(plan))
        elif plan.fault:
            display.say(f"sub-{plan.participant}: {plan.fault}", logging.ERROR)
        else:
            display.notes(f"sub-{plan.participant}", _notes(plan))

    pending = [plan.participant for plan in busy if settings.running.dry_run]
    if busy and not pending:
        for root in {product.root for plan in busy for product in plan.to_make}:
            describe_preproc(root, {dataset.name: dataset.root for dataset in datasets})
        failed += _run(busy, settings, display)
    usable = [plan for plan in plans if plan.participant not in failed + pending]
    return Preprocessed(
        _searched(datasets, usable, display),
        [plan.participant for plan in usable],
        failed,
        pending,
    )


def _run(plans: list[RawPlan], settings: Settings, display: Display) -> list[str]:
    """Returns those who failed."""
    # Slow to import, and most jobs never need it.
    from bids_mrfparc.preproc.workflow import preproc_graph

    graphs = [preproc_graph(plan, settings) for plan in plans]
    for graph in graphs:
        display.say(f"{graph.label}: preprocessing, which takes some minutes")
    outcomes = run_graphs(graphs, settings, display, ["preprocessed"] * len(graphs))
    return [o.graph.label.removeprefix("sub-") for o in outcomes if not o.finished]


def _searched(datasets: list[Dataset], plans: list[RawPlan], display: Display) -> list[Dataset]:
    """Ours come first, and show only the files that were made from the present inputs."""
    current, present, roots = set(), set(), set()
    for plan in plans:
        who = f"sub-{plan.participant}"
        for product in plan.products:
            if record := product.finished():
                roots.add(product.root)
                current |= {product.root / name for name in record["Files"]}
                display.notes(who, [Note(logging.WARNING, text) for text in record["Warnings"]])
    for root in roots:
        present |= {
            path for plan in plans for path in (root / f"sub-{plan.participant}").rglob("*")
        }
    ours = [
        Dataset(dataset_name(root), root, frozenset(present - current)) for root in sorted(roots)
    ]
    replaced = frozenset(path for plan in plans for path in plan.replaced)
    return ours + [replace(dataset, hidden=replaced) for dataset in datasets]


def _notes(plan: RawPlan) -> list[Note]:
    notes = list(plan.notes)
    for visit in plan.visits:
        notes += [*visit.notes, *(note for job in visit.runs for note in job.notes)]
    return list(dict.fromkeys(notes))


def _describe(plan: RawPlan) -> str:
    if plan.fault:
        return f"sub-{plan.participant}: would fail\n{indent(f'fault: {plan.fault}', '  ')}"
    who, missing = f"sub-{plan.participant}", plan.to_make
    lines = [f"{who}: would be preprocessed, and only then can the analyses be checked"]
    for visit in plan.visits:
        files = [(job.product, job.run.file) for job in visit.runs]
        if visit.lesion:
            files.insert(0, (visit.lesion.product, visit.lesion.scan))
        if visit.anatomy:
            files.insert(0, (visit.anatomy.product, visit.anatomy.file))
        for product, file in files:
            state = f"to {visit.space}" if product in missing else "done"
            lines.append(f"  {product.kind + ':':<8}{file} ({state})")
            jobs = [job for job in visit.runs if job.product == product]
            lines += [f"          {line}" for job in jobs for line in job.describe()]
        if visit.drawn:
            lines.append(f"  mask:   {visit.drawn.mask}")
    lines += map(describe_note, _notes(plan))
    return "\n".join(lines)

"""The step that writes all of a participant's results, and passes products between them."""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.files import write_text
from bids_mrfparc.derivatives.records import Record, publish, read_records
from bids_mrfparc.derivatives.staging import staging
from bids_mrfparc.engine.graph import Refused
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File, acquisition_key
from bids_mrfparc.notes import Note, warnings_in
from bids_mrfparc.wording import one_line

from .jobs import Derivative, Job
from .native import NativeCopies
from .participant import Plan

log = logging.getLogger(__name__)


def write_results(
    plan: Plan,
    results: list[Derivative | Refused | None],
    analyses: Sequence[Analysis],
    output_dir: Path,
    notes: list[Note],
    refusals: list[str],
) -> None:
    """`results` has one entry for each job of `plan.in_order(analyses)`."""
    made = _made(plan, results, analyses)
    if not made:
        reasons = refusals or warnings_in(notes)
        raise InputError(reasons[0] if reasons else "no analysis gave a result.")
    order = _publishers_first(analyses)
    made.sort(key=lambda entry: order.index(entry[0].name))
    replaced = {output_dir / job.names.record(analysis) for analysis, job, _ in made}
    missing = [
        f"Another result could not be made, because {one_line(reason)}"
        for reason in dict.fromkeys([*plan.refused.values(), *refusals])
    ]

    with staging(output_dir, f"sub-{plan.participant}") as stage:
        now, earlier = datetime.now(UTC), read_records(output_dir, plan.participant, analyses)
        kept = [record for record in earlier if record.path not in replaced]
        gone = {record.path: _missing_scans(record, plan) for record in kept}
        withdrawn = [path.name for path, scans in gone.items() if scans]
        current = [record for record in kept if not gone[record.path]]
        staged: list[Record] = []
        copies = NativeCopies()
        for analysis, job, result in made:
            if any((products := _products(analysis, job, staged, current)).values()):
                analysis.use_products(result, products)
            path, content = copies.add(stage, result.write(stage, kept), job.anatomy.native, kept)
            content["Warnings"] = [*content["Warnings"], *missing]
            content["Made"] = f"{now:%Y-%m-%dT%H:%M:%SZ}"
            if withdrawn:
                content["Withdrawn"] = withdrawn
            staged.append(Record(stage, stage / path, content, analysis))
        for record in kept:
            _tell_of_earlier(record, gone[record.path])
        path = stage / f"sub-{plan.participant}" / "log" / f"{now:%Y%m%dT%H%M%SZ}.log"
        write_text(path, _log_text(plan, notes, refusals))
        publish(staged, output_dir, analyses)


def _missing_scans(record: Record, plan: Plan) -> list[str]:
    """The names of a result's runs that the datasets no longer hold, in any form.

    Datasets with no series of that kind at all may simply be other ones.
    """
    present = {(file.suffix, acquisition_key(file)) for file in plan.scans}
    kinds = {file.suffix for file in plan.scans}
    sources = [
        File.parse(Path(uri.rpartition(":")[2])) for uri in record.content.get("Sources", [])
    ]
    return [
        file.path.name
        for file in sources
        if file.suffix in kinds and (file.suffix, acquisition_key(file)) not in present
    ]


def _tell_of_earlier(record: Record, missing: list[str]) -> None:
    if missing:
        log.warning(
            "The earlier result %s was made from %s, which is no longer in the dataset. The "
            "summary and the export leave it out. The long report and the group level keep it "
            "until you delete that file and those that it lists.",
            record.path.name,
            missing[0],
        )
    else:
        log.info("The result %s is from an earlier run, and was left as it was.", record.path.name)


def _log_text(plan: Plan, notes: list[Note], refusals: list[str]) -> str:
    faults = [Note(logging.ERROR, text) for text in [*plan.faults, *refusals]]
    return "".join(
        f"{logging.getLevelName(note.level)}: {note.text}\n"
        for note in dict.fromkeys([*plan.notes, *notes, *faults])
    )


def _made(
    plan: Plan, results: list[Derivative | Refused | None], analyses: Sequence[Analysis]
) -> list[tuple[Analysis, Job, Derivative]]:
    """As in the plan, one refused job costs its analysis all its results."""
    jobs = plan.in_order(analyses)
    made, refused = [], set()
    for (analysis, job), result in zip(jobs, results, strict=True):
        if isinstance(result, Refused):
            refused.add(analysis.name)
        elif result is not None:
            made.append((analysis, job, result))
    return [entry for entry in made if entry[0].name not in refused]


def _publishers_first(analyses: Sequence[Analysis]) -> list[str]:
    needs = {
        user.name: [other.name for other in analyses if set(other.publishes) & set(user.uses)]
        for user in analyses
    }
    return list(TopologicalSorter(needs).static_order())


def _products(
    user: Analysis, job: Job, staged: list[Record], kept: list[Record]
) -> dict[str, list[Any]]:
    """What `user` would like from the job's session, whether this run made it or an earlier one."""
    products: dict[str, list[Any]] = {name: [] for name in user.uses}
    for record in [*staged, *(record for record in kept if record.content.get("Complete"))]:
        if record.names.source.get("ses") != job.names.source.get("ses"):
            continue
        for name in set(user.uses) & set(record.analysis.publishes):
            try:
                product = record.analysis.read_product(name, record)
            except InputError as error:
                log.warning("%s could not be used, because %s", record.path.name, one_line(error))
                continue
            if product is not None:
                products[name].append(product)
    return products

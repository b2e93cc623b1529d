"""The commands that read only the output folder: the group level, and --reports-only."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.dataset.index import Dataset, find_datasets, list_participants
from bids_mrfparc.derivatives.folder import read_description
from bids_mrfparc.errors import InputError
from bids_mrfparc.settings import Settings
from bids_mrfparc.wording import counted, listed

from .arguments import choose_participants
from .progress import Display


def run_group(settings: Settings, analyses: Sequence[Analysis], display: Display) -> int:
    """Returns the exit code. Raises InputError for wrong usage."""
    if settings.running.reports_only:
        from bids_mrfparc.reports.group import group_report

        if not settings.running.dry_run:
            display.say(f"Group report: {group_report(settings.output_dir, analyses)}")
        return 0

    from bids_mrfparc.group.cohort import load_cohort
    from bids_mrfparc.group.workflow import group_graph

    from .running import run_graphs

    asked = settings.selection.participants
    cohort = load_cohort(settings, stored_participants(settings.output_dir, asked), analyses)
    for warning in cohort.warnings:
        display.say(warning, logging.WARNING)
    _tell_absent(settings, display)
    for label, reason in cohort.left_out.items():
        display.say(f"sub-{label} is left out: {reason}", logging.ERROR)
    if not cohort.results:
        if cohort.left_out:
            return 1
        raise InputError("no result in the output folder fits the selection.")
    outcomes = run_graphs([group_graph(cohort, settings, analyses)], settings, display, ["done"])
    if settings.running.dry_run:
        display.show("\n".join(str(result.record.path) for result in cohort.results))
    elif not outcomes[0].finished:
        return 1
    else:
        people = counted(len(cohort.participants), "participant")
        display.say(f"Group tables of {people}: {settings.output_dir / 'group'}")
        if settings.running.report:
            display.say(f"Group report: {settings.output_dir / 'group.html'}")
    return 1 if cohort.left_out else 0


def run_reports(settings: Settings, analyses: Sequence[Analysis], display: Display) -> int:
    from bids_mrfparc.reports.participant import participant_report

    failed = False
    for label in stored_participants(settings.output_dir, settings.selection.participants):
        try:
            running = settings.running
            done = (
                "would be made"
                if running.dry_run
                else participant_report(settings.output_dir, label, analyses, running.nprocs)
            )
            display.say(f"sub-{label}: report {done}")
        except InputError as error:
            display.say(f"sub-{label}: {error}", logging.ERROR)
            failed = True
    return int(failed)


def _tell_absent(settings: Settings, display: Display) -> None:
    """A failed job leaves no results, so only the dataset's list can show the gap."""
    expected = (
        []
        if settings.selection.participants
        else list_participants(find_datasets(settings.bids_dir))
    )
    if absent := [
        f"sub-{label}" for label in expected if not (settings.output_dir / f"sub-{label}").is_dir()
    ]:
        display.say(
            f"The dataset has participants with no results: {listed(absent, 20)}.", logging.WARNING
        )


def stored_participants(output_dir: Path, asked: tuple[str, ...]) -> list[str]:
    """The labels `asked`, or else all in the output folder. Raises InputError for wrong usage."""
    if not read_description(output_dir):
        raise InputError(f"{output_dir} holds no results. Run the participant level first.")
    return choose_participants(asked, list_participants([Dataset("", output_dir)]), output_dir)

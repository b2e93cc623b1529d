"""The commands that read only the output folder: the group level, and --reports-only."""

import logging

from bids_mrfparc.dataset.index import Dataset, find_datasets, list_participants
from bids_mrfparc.derivatives.folder import read_description
from bids_mrfparc.errors import InputError
from bids_mrfparc.reports.methods_text import methods_text, write_citation
from bids_mrfparc.settings import Settings

from .arguments import choose_participants
from .progress import Display


def run_group(settings: Settings, display: Display) -> int:
    from bids_mrfparc.group.cohort import load_cohort
    from bids_mrfparc.group.workflow import write_group

    left_out = {}
    if not settings.running.reports_only:
        cohort = load_cohort(
            settings.output_dir, _participants(settings), settings.selection, settings.analyses
        )
        for warning in cohort.warnings:
            display.say(warning, logging.WARNING)
        _tell_absent(settings, display)
        left_out = cohort.left_out
        for label, reason in left_out.items():
            display.say(f"sub-{label} is left out: {reason}", logging.ERROR)
        if not cohort.results:
            if left_out:
                return 1
            raise InputError("no result in the output folder fits the selection.")
        if settings.running.dry_run:
            display.show("\n".join(str(result.record.path) for result in cohort.results))
            return int(bool(left_out))
        text = methods_text(
            (result.record for result in cohort.results),
            group=len(cohort.of("cvr")) < len(cohort.results),
        )
        write_group(settings.output_dir, cohort, text)
        write_citation(settings.output_dir, text)
        display.say(
            f"Group tables of {len(cohort.participants)} participants: {settings.output_dir / 'group'}"
        )
    if settings.running.report and not settings.running.dry_run:
        from bids_mrfparc.reports.group import group_report

        display.say(f"Group report: {group_report(settings.output_dir)}")
    return int(bool(left_out))


def run_reports(settings: Settings, display: Display) -> int:
    from bids_mrfparc.reports.participant import participant_report

    failed = False
    for label in _participants(settings):
        try:
            running = settings.running
            done = (
                "would be made"
                if running.dry_run
                else participant_report(settings.output_dir, label, running.nprocs)
            )
            display.say(f"sub-{label}: report {done}")
        except InputError as error:
            display.say(f"sub-{label}: {error}", logging.ERROR)
            failed = True
    return int(failed)


def _tell_absent(settings: Settings, display: Display) -> None:
    """A job that failed leaves nothing in the output folder, so only the dataset's list can show the gap."""
    expected = (
        []
        if settings.selection.participants
        else list_participants(find_datasets(settings.bids_dir))
    )
    if absent := [
        f"sub-{label}" for label in expected if not (settings.output_dir / f"sub-{label}").is_dir()
    ]:
        listed = ", ".join(absent[:20]) + f" and {len(absent) - 20} more" * (len(absent) > 20)
        display.say(f"The dataset has participants with no results: {listed}.", logging.WARNING)


def _participants(settings: Settings) -> list[str]:
    if not read_description(settings.output_dir):
        raise InputError(
            f"{settings.output_dir} holds no results. Run the participant level first."
        )
    known = list_participants([Dataset("", settings.output_dir)])
    return choose_participants(settings.selection.participants, known, settings.output_dir)

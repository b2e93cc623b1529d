"""Decides what to do for a participant, from names, headers and tables alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas

from .jobs import Job
from .plan import Session, open_sessions


def is_series(file: File) -> bool:
    return file.suffix in ("bold", "asl") and file.extension != ".json"


@dataclass
class Plan:
    """Faults and no jobs refuse the participant. With neither, nothing of theirs is selected."""

    participant: str
    jobs: dict[str, list[Job]] = field(default_factory=dict)  # by analysis
    notes: list[Note] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)  # why, by analysis
    scans: list[File] = field(default_factory=list)  # every series, selected or not

    def in_order(self, analyses: Sequence[Analysis]) -> list[tuple[Analysis, Job]]:
        """Each job with its analysis, in the order of `analyses`."""
        return [(a, job) for a in analyses for job in self.jobs.get(a.name, [])]


class Planning:
    """What the analyses are handed to plan one participant, each in its turn."""

    def __init__(self, index: Index, settings: Settings, atlas: Atlas) -> None:
        self.index, self.settings, self.atlas = index, settings, atlas
        self.faults: list[str] = []  # Any of these costs the present analysis all its results.
        self.minor_faults: list[str] = []  # These cost only the part that needs the file.
        self._sessions: list[Session] | None = None
        self._session_faults: list[str] = []

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Note a fault and go on, so that a dry run can list them all."""
        try:
            yield
        except InputError as error:
            self.faults.append(str(error))

    def sessions(self) -> list[Session]:
        """The BOLD sessions, opened once. Their faults count for each analysis that asks."""
        if self._sessions is None:
            self._sessions, before = [], len(self.faults)
            with self.checking():
                self._sessions = open_sessions(self.index, self.settings, self.atlas, self.checking)
            self._session_faults = self.faults[before:]
            for session in self._sessions:
                self.minor_faults += session.events_faults
        else:
            self.faults += self._session_faults
        return self._sessions


def plan_participant(
    datasets: list[Dataset],
    participant: str,
    settings: Settings,
    atlas: Atlas,
    analyses: Sequence[Analysis],
) -> Plan:
    """Ask each wanted analysis for its jobs. One's bad input does not cost the others theirs."""
    plan = Plan(participant)
    with collect_notes() as notes:
        try:
            planning = Planning(Index(datasets, participant), settings, atlas)
        except InputError as error:
            return Plan(participant, faults=[str(error)])
        plan.scans = [file for file in planning.index.files if is_series(file)]
        wanted = [analysis for analysis in analyses if settings.wants(analysis.name)]
        with_data = [
            analysis
            for analysis in wanted
            if settings.analyses or planning.index.query(suffix=analysis.modality)
        ]
        for analysis in with_data:
            _plan_analysis(plan, planning, analysis)
        if not plan.jobs and not plan.faults:  # Let the others say what they miss.
            for analysis in wanted:
                if analysis not in with_data:
                    _plan_analysis(plan, planning, analysis)
    plan.faults = list(dict.fromkeys(plan.faults + planning.minor_faults))
    notes += [note for jobs in plan.jobs.values() for job in jobs for note in job.notes]
    plan.notes = [
        note
        for note in dict.fromkeys(notes)
        if not any(fault in note.text for fault in plan.faults)
    ]
    return plan


def _plan_analysis(plan: Plan, planning: Planning, analysis: Analysis) -> None:
    planning.faults = []
    jobs: Sequence[Job] = []
    with planning.checking():
        jobs = analysis.plan(planning)
    if planning.faults:
        plan.faults += planning.faults
        plan.refused[analysis.name] = planning.faults[0]
    elif jobs:
        plan.jobs[analysis.name] = list(jobs)

"""Decides what to do for a participant, from names, headers and tables alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from bids_mrfparc.analyses.combo.plan import ComboJob, plan_combo
from bids_mrfparc.analyses.cvr.plan import CvrJob, plan_cvr
from bids_mrfparc.analyses.networks.plan import NetworksJob, plan_networks
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.runs import find_runs
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.surfaces import MESHES
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.templates import BUNDLED_SPACE, reachable

from .session import open_session


@dataclass
class Plan:
    participant: str
    units: list[NetworksJob] = field(default_factory=list)
    combos: list[ComboJob] = field(default_factory=list)
    cvr: list[CvrJob] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    faults: list[str] = field(
        default_factory=list
    )  # With any of these, the participant gets no output.
    setbacks: list[str] = field(
        default_factory=list
    )  # Faults that cost only the part that needs the file.

    @property
    def has_work(self) -> bool:
        return bool(self.units or self.combos or self.cvr)

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Note a fault and go on, so that a dry run can list them all."""
        try:
            yield
        except InputError as error:
            if str(error) not in self.faults:
                self.faults.append(str(error))


def plan_participant(
    datasets: list[Dataset], participant: str, settings: Settings, atlas: Atlas
) -> Plan:
    """A plan with no work and no faults means that the selection leaves the participant out."""
    plan = Plan(participant)
    with collect_notes() as plan.notes, plan.checking():
        index = Index(datasets, participant)
        with collect_notes() as cvr_notes:  # Apart, or the BOLD results would carry them too.
            plan.cvr = plan_cvr(index, settings, plan.checking)
        only_asl = (
            not settings.analyses and (plan.cvr or plan.faults) and not index.query(suffix="bold")
        )
        if (settings.wants("networks") or settings.wants("combo")) and not only_asl:
            with plan.checking():
                _plan_bold(plan, index, settings, atlas)
        plan.notes += cvr_notes
    return plan


def _plan_bold(plan: Plan, index: Index, settings: Settings, atlas: Atlas) -> None:
    sessions = find_runs(index, settings.selection, partial(_supported, atlas))
    shared = list(plan.notes)
    usable = [
        _plan_session(plan, index, files, settings, atlas, shared) for files in sessions.values()
    ]
    if sessions and not any(usable) and not plan.faults:
        raise refusal(
            "no run is left to analyse.",
            "Raise --fd-thresh, or lower --dummy-scans, if the runs are still worth using.",
            skipped=[note.text for note in plan.notes if note.text.startswith("Skipped")],
        )
    if sessions and not plan.combos and not plan.faults and "combo" in settings.analyses:
        error = refusal(
            "there is nothing for combo mapping: no task run has events of a hand, tongue or foot condition.",
            "Add the events table, or name another condition with --task-networks.",
            runs=[file for files in sessions.values() for file in files],
        )
        plan.setbacks = plan.setbacks or [str(error)]
    if not plan.has_work:
        plan.faults, plan.setbacks = plan.faults + plan.setbacks, []


def _supported(atlas: Atlas, space: str) -> bool:
    if space in MESHES.values():
        return reachable(atlas.space or BUNDLED_SPACE, BUNDLED_SPACE)
    return bool(space) and not atlas.n_vertices and reachable(atlas.space or BUNDLED_SPACE, space)


def _plan_session(
    plan: Plan,
    index: Index,
    files: list[File],
    settings: Settings,
    atlas: Atlas,
    shared: list[Note],
) -> bool:
    """Returns whether the session has a run that can be used."""
    with collect_notes() as notes:
        session = open_session(index, files, settings, atlas, plan.checking)
    plan.notes += notes
    if session is None:
        return False
    setbacks = [run.events_fault for run in session.runs if run.events_fault]
    told = [
        *shared,
        *notes,
        *(Note(logging.WARNING, f"A task was left out, because {text}") for text in setbacks),
    ]
    units = (
        plan_networks(session, settings, atlas, plan.checking, told)
        if settings.wants("networks")
        else []
    )
    combos = []
    with plan.checking():
        combos = (
            plan_combo(session, index, settings, atlas, told) if settings.wants("combo") else []
        )
    plan.units += units
    plan.combos += combos
    setbacks += [unit.electrodes_fault for unit in combos if unit.electrodes_fault]
    plan.setbacks += [
        text for text in dict.fromkeys(setbacks) if text not in plan.faults + plan.setbacks
    ]
    own = [
        note for notes in (*(u.notes for u in units), *(u.notes for u in combos)) for note in notes
    ]
    plan.notes += [note for note in own if not any(text in note.text for text in setbacks)]
    return True

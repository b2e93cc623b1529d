"""Wires one participant's plan into a Nipype workflow."""

import hashlib
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from nipype.pipeline.engine import Node, Workflow

from ..dataset.names import join_entities
from ..dataset.runs import Run
from ..derivatives.files import staging, write_json, write_text
from ..derivatives.networks import NetworksResult
from ..derivatives.records import publish
from ..notes import Note
from ..settings import Settings
from ..spaces.atlas import Atlas, resample_atlas
from ..spaces.grid import Grid
from .networks import gather_result, map_networks
from .plan import Plan, Unit
from .provenance import describe_inputs
from .signals import clean_run, join_runs, mask_lesion, read_run
from .step import add_step, node_name
from .tasks import fit_task, measure_concordance

WRITE, REPORT = "write", "report"
_BASE_GB = 0.4


def init_participant_wf(plan: Plan, settings: Settings, atlas: Atlas) -> Workflow:
    workflow = Workflow(node_name(f"sub-{plan.participant}"))
    results = [_UnitBuilder(workflow, unit, settings, atlas).build() for unit in plan.units]
    where: dict[str, Any] = {"output_dir": settings.output_dir, "participant": plan.participant}
    # One node writes everything, so that a participant who fails anywhere gets no output.
    written = add_step(workflow, WRITE, write_results, results=results, planning=plan.notes, **where)
    written.overwrite = True  # The output folder may have changed, which the work folder cannot know.
    if settings.running.report:
        add_step(workflow, REPORT, write_report, 0.8, after=written, **where).overwrite = True
    return workflow


def write_results(
    results: list[NetworksResult], output_dir: Path, participant: str, planning: list[Note], notes: list[Note]
) -> None:
    for result in results:
        write_json(output_dir / f"atlas-{result.atlas.entities['atlas']}_description.json", result.atlas.description)
    with staging(output_dir, f"sub-{participant}") as stage:
        publish(stage, output_dir, participant, dict(result.write(stage) for result in results))
    lines = [f"{logging.getLevelName(note.level)}: {note.text}\n" for note in dict.fromkeys([*planning, *notes])]
    write_text(output_dir / f"sub-{participant}" / "log" / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}.log", "".join(lines))


def write_report(output_dir: Path, participant: str, after: None = None) -> None:
    from ..reports.participant import participant_report  # Matplotlib takes a while to import.

    participant_report(output_dir, participant)


class _UnitBuilder:
    """Adds the nodes of one unit. Those that units share, such as the lesion on a grid, are added once."""

    def __init__(self, workflow: Workflow, unit: Unit, settings: Settings, atlas: Atlas) -> None:
        self.workflow, self.unit, self.settings, self.atlas = workflow, unit, settings, atlas
        self.labels = add_step(
            workflow,
            f"atlas_{self._tag(unit.grid)}",
            resample_atlas,
            _BASE_GB + (0.8 if unit.session.atlas_route.transform else 0),
            path=atlas.path,
            route=unit.session.atlas_route,
            grid=unit.grid,
        )
        self.lesion = self._lesion(unit.grid)

    def build(self) -> Node:
        unit, settings, atlas = self.unit, self.settings, self.atlas
        name = join_entities({key: value for key, value in unit.names.source.items() if key not in ("sub", "space")})
        size = sum(map(self._series_gb, unit.runs))

        def add(step: str, function: Any, mem_gb: float = _BASE_GB + size, **arguments: Any) -> Node:
            return add_step(self.workflow, f"{step}_{name}", function, mem_gb, **arguments)

        runs = [self._per_run("denoise", clean_run, run, atlas=self.labels, lesion=self.lesion) for run in unit.runs]
        joined = add("join", join_runs, _BASE_GB + 2 * size, runs=runs) if len(runs) > 1 else runs[0]
        shared = {"joined": joined, "labels": self.labels}
        maps = [
            add(
                method,
                map_networks,
                **shared,
                lesion=self.lesion,
                ids=atlas.ids,
                grid=unit.grid,
                method=method,
                model=settings.model,
            )
            for method in settings.methods
        ]
        activations = [
            self._per_run("glm", fit_task, run, conditions=conditions)
            for run, conditions in unit.session.tasks
            if any(condition.is_mapped for condition in conditions)
        ]
        concordance = {}
        if activations:
            concordance = add(
                "concordance",
                measure_concordance,
                **shared,
                maps=maps,
                activations=activations,
                atlas=atlas,
                grid=unit.grid,
                rest_runs=[run.name for run in unit.runs],
            )
        return add(
            "gather",
            gather_result,
            **shared,
            unit=unit,
            atlas=atlas,
            provenance=describe_inputs(unit, atlas, settings),
            lesion=self.lesion,
            maps=maps,
            concordance=concordance,
            options=settings.denoising,
        )

    def _per_run(self, step: str, function: Any, run: Run, **arguments: Any) -> Node:
        """A node that works on a run's samples. The run is read once, however many such nodes there are."""
        name = f"{run.name.partition('_')[2]}_{self._tag(self.unit.grid)}"
        mem_gb = _BASE_GB + self._series_gb(run)
        samples = add_step(
            self.workflow,
            f"read_{name}",
            read_run,
            mem_gb + 100e-9 * np.prod(run.image.shape),
            image=run.image,
            keep=run.confounds.keep,
            brain_mask=run.brain_mask and run.brain_mask.path,
            lesion=self._lesion(Grid.of(run.image.shape, run.image.affine)),
            tissue_maps=self.unit.session.tissue_maps if run.confounds.to_compute else (),
            fwhm=self.settings.denoising.smoothing,
            grid=self.unit.grid,
            atlas=self.labels,
        )
        arguments |= {"samples": samples, "run": run, "options": self.settings.denoising}
        return add_step(self.workflow, f"{step}_{name}", function, mem_gb, **arguments)

    def _lesion(self, grid: Grid) -> Node:
        session = self.unit.session
        return add_step(
            self.workflow,
            f"lesion_{self._tag(grid)}",
            mask_lesion,
            _BASE_GB + 0.8 * bool(session.lesion_transforms),
            image=session.lesion and session.lesion.image,
            transforms=session.lesion_transforms,
            grid=grid,
            options=self.settings.lesion,
        )

    def _tag(self, grid: Grid) -> str:
        """Tells sessions and grids apart in node names."""
        identity = repr((self.unit.names.source.get("ses"), grid.shape, (grid.affine.round(2) + 0).tolist()))
        return hashlib.sha256(identity.encode()).hexdigest()[:6]

    def _series_gb(self, run: Run) -> float:
        """The size of a run's series, for an atlas that fills up to 1,100 ml."""
        return 1100 / self.unit.grid.voxel_ml * run.image.n_volumes * 4e-9

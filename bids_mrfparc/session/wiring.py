"""The nodes that the BOLD analyses share. Each is added to the workflow once, however often it is asked for."""

import hashlib
from typing import Any

import numpy as np
from nipype.pipeline.engine import Node, Workflow

from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.engine.step import add_step
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, domain_of, lesion_distance, lesion_on_mesh, voxels_of
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.placement import place_atlas
from bids_mrfparc.spaces.templates import TemplateMapping

from .denoise import mask_lesion, read_run
from .sampling import sample_surface
from .session import Session
from .tasks import fit_task

BASE_GB = 0.4
_WARP_GB = 0.8
_ATLAS_ML, _BRAIN_ML = 1100, 2100


class Wiring:
    """For one session and one grid or mesh. `whole` has the runs that are needed in the whole brain."""

    def __init__(
        self,
        workflow: Workflow,
        session: Session,
        grid: Domain,
        settings: Settings,
        atlas: Atlas,
        whole: list[Run],
    ) -> None:
        self.workflow, self.session, self.grid, self.settings, self.whole = (
            workflow,
            session,
            grid,
            settings,
            whole,
        )
        self.labels = self.atlas("atlas", atlas, session.atlas_mapping)
        self.lesion_voxels = self._lesion(voxels_of(grid))
        self.lesion = self.lesion_voxels
        if not isinstance(grid, Grid):
            self.lesion = add_step(
                workflow, f"onmesh_{self._tag(grid)}", lesion_on_mesh, distance=self.distance()
            )

    def atlas(self, step: str, atlas: Atlas, mapping: TemplateMapping) -> Node:
        name, mem_gb = (
            f"{step}_{self._tag(self.grid)}",
            BASE_GB + _WARP_GB * bool(mapping.transform),
        )
        return add_step(
            self.workflow, name, place_atlas, mem_gb, atlas=atlas, mapping=mapping, domain=self.grid
        )

    def distance(self) -> Node:
        name = f"distance_{self._tag(self.grid)}"
        return add_step(
            self.workflow, name, lesion_distance, lesion=self.lesion_voxels, domain=self.grid
        )

    def glm(self, run: Run, conditions: list[Condition]) -> Node:
        return self.per_run("glm", fit_task, run, conditions=conditions)

    def per_run(self, step: str, function: Any, run: Run, **arguments: Any) -> Node:
        """A node that works on a run's samples. The run is read once, however many such nodes there are."""
        name, mem_gb = (
            f"{run.name.partition('_')[2]}_{self._tag(self.grid)}",
            BASE_GB + self.series_gb(run),
        )
        samples = self._read(f"read_{name}", run, mem_gb)
        return add_step(
            self.workflow, f"{step}_{name}", function, mem_gb, samples=samples, run=run, **arguments
        )

    def series_gb(self, run: Run) -> float:
        if not isinstance(self.grid, Grid):  # Smoothing along a mesh holds three copies.
            return 3 * self.grid.shape[0] * run.image.n_volumes * 4e-9
        return (
            (_BRAIN_ML if self._uses(run)[1:] else _ATLAS_ML)
            / self.grid.voxel_ml
            * run.image.n_volumes
            * 4e-9
        )

    def _read(self, name: str, run: Run, mem_gb: float) -> Node:
        shared = {
            "image": run.image,
            "keep": run.confounds.keep,
            "fwhm": self.settings.denoising.smoothing,
        }
        own = domain_of(run.image)
        if not isinstance(own, Grid):
            return add_step(
                self.workflow,
                name,
                sample_surface,
                mem_gb,
                **shared,
                mesh=self.grid,
                lesion=self.lesion,
            )
        uses = self._uses(run)
        return add_step(
            self.workflow,
            name,
            read_run,
            mem_gb + 100e-9 * np.prod(own.shape),
            **shared,
            brain_mask=run.brain_mask and run.brain_mask.path,
            own_lesion=self._lesion(own),
            tissue_maps=self.session.tissue_maps
            if any(use.confounds.to_compute for use in uses)
            else (),
            grid=self.grid,
            atlas=self.labels,
            lesion=self.lesion,
            whole_brain=len(uses) > 1,
        )

    def _uses(self, run: Run) -> list[Run]:
        """The run as the networks see it, and as each analysis of the whole brain does."""
        return [other for other in (*self.session.runs, *self.whole) if other.name == run.name]

    def _lesion(self, grid: Grid) -> Node:
        session = self.session
        return add_step(
            self.workflow,
            f"lesion_{self._tag(grid)}",
            mask_lesion,
            BASE_GB + _WARP_GB * bool(session.lesion_transforms),
            image=session.lesion and session.lesion.image,
            transforms=session.lesion_transforms,
            grid=grid,
            options=self.settings.lesion,
        )

    def _tag(self, grid: Domain) -> str:
        """Tells sessions and grids apart in node names."""
        identity = (
            self.session.runs[0].bold.get("ses"),
            grid.shape,
            (voxels_of(grid).affine.round(2) + 0).tolist(),
        )
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:6]

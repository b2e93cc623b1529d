"""The steps that analyses share. Each is added once, however often it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.engine.fingerprint import digest
from bids_mrfparc.engine.graph import BASE_GB, Graph, Step
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.cortex import place_cortex, read_grey_matter, with_margin
from bids_mrfparc.spaces.domain import Domain, domain_of, lesion_distance, lesion_on_mesh, voxels_of
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.placement import place_atlas
from bids_mrfparc.spaces.template_warp import warp_nodes
from bids_mrfparc.spaces.templates import TemplateMapping
from bids_mrfparc.spaces.tissue import tissue_classes
from bids_mrfparc.spaces.transforms import WARP_GB

from .anatomy import SessionAnatomy
from .cortex import find_cortex
from .denoise import clean_run, join_runs, read_run
from .lesion import add_lesion_step
from .plan import Session
from .rest import spontaneous_runs
from .sampling import sample_surface
from .tasks import fit_task
from .timing import call_shifted, coarse_run, measure_timing

_ATLAS_ML, _BRAIN_ML = 1400, 2100


@dataclass(frozen=True)
class Wiring:
    """What an analysis is handed to add its steps to one participant's graph."""

    graph: Graph
    settings: Settings
    atlas: Atlas
    whole_brain: list[Run]  # the runs that some job needs beyond the atlas

    def lesion(self, anatomy: SessionAnatomy, grid: Grid) -> Step:
        """Its value is True at each voxel of `grid` that the lesion touches."""
        name = (
            f"lesion_{_tag(anatomy.lesion.files if anatomy.lesion else None, anatomy.space, grid)}"
        )
        return add_lesion_step(self.graph, name, anatomy.lesion, grid, self.settings.lesion)

    def bold(self, session: Session, domain: Domain) -> "BoldSteps":
        """The steps for a session's BOLD runs, with results on `domain`."""
        return BoldSteps(self, session, domain)


class BoldSteps:
    """For one session and one grid or mesh. Maps have the domain's shape."""

    def __init__(self, wiring: Wiring, session: Session, domain: Domain) -> None:
        self.wiring, self.session, self.domain = wiring, session, domain
        self.graph, self.settings = wiring.graph, wiring.settings
        self._tag = _tag(session.runs[0].bold.get("ses"), domain)

    def warp(self, mapping: TemplateMapping) -> Step | None:
        """Where each node lies in the mapping's source template, if it takes a transform."""
        if mapping.transform is None:
            return None
        return self.graph.add(
            f"warp_{_tag(mapping.transform, self.domain)}",
            warp_nodes,
            BASE_GB + WARP_GB,
            transform=mapping.transform,
            domain=self.domain,
        )

    def labels(self) -> Step:
        """The user's atlas, in its own numbering, and in the patient's grey matter if known."""
        return self.graph.add(
            f"atlas_{self._tag}",
            place_cortex,
            atlas=self.wiring.atlas,
            warp=self.warp(self.session.atlas_mapping),
            domain=self.domain,
            grey=self._grey_matter(),
            lesion=self.lesion(),
        )

    def widened(self) -> Step:
        """`labels()`, with a margin around the lesion into which cortex may have been pushed."""
        if not (self._fills_cortex() and self.session.anatomy.lesion):
            return self.labels()
        return self.graph.add(
            f"margin_{self._tag}",
            with_margin,
            labels=self.labels(),
            warp=self.warp(self.session.atlas_mapping),
            grid=self.domain,
            grey=self._grey_matter(),
            distance=self.distance(),
        )

    def cortex(self, runs: list[Run]) -> Step:
        """The `Cortex`: the lesion's mass effect, and which nodes of `denoised(runs)` to map."""
        joined = self.denoised(runs)
        return self.graph.add(
            f"cortex_{_tag(joined)}",
            find_cortex,
            BASE_GB + 3 * sum(map(self.series_gb, runs)),
            joined=joined,
            labels=self.labels(),
            widened=self.widened(),
            grey=self._grey_matter(),
            lesion_voxels=self.lesion_voxels(),
            ids=self.wiring.atlas.ids,
            domain=self.domain,
        )

    def atlas(self, name: str, atlas: Atlas, mapping: TemplateMapping) -> Step:
        """Any atlas, in its own numbering."""
        return self.graph.add(
            f"{name}_{self._tag}",
            place_atlas,
            atlas=atlas,
            warp=self.warp(mapping),
            domain=self.domain,
        )

    def lesion_voxels(self) -> Step:
        """The lesion on the grid, or on the voxels around the mesh."""
        return self.wiring.lesion(self.session.anatomy, voxels_of(self.domain))

    def lesion(self) -> Step:
        """True at each node in the lesion."""
        if isinstance(self.domain, Grid):
            return self.lesion_voxels()
        return self.graph.add(f"onmesh_{self._tag}", lesion_on_mesh, distance=self.distance())

    def distance(self) -> Step:
        """From each node to the lesion, in mm."""
        name = f"distance_{self._tag}"
        return self.graph.add(
            name, lesion_distance, lesion=self.lesion_voxels(), domain=self.domain
        )

    def denoised(self, runs: list[Run], atlas: Step | None = None) -> Step:
        """The `Signals` of these runs: shifted where late, denoised one by one, and joined.

        They are at the nodes of `widened()`, or of another `atlas` if the runs are read in the
        whole brain.
        """
        atlas, options = atlas or self.widened(), self.settings.denoising
        name = "denoise" if atlas == self.widened() else f"denoise_{_tag(atlas)}"
        each = [self.per_run(name, clean_run, run, atlas=atlas, options=options) for run in runs]
        if len(each) == 1:
            return each[0]
        mem_gb = BASE_GB + 2 * sum(map(self.series_gb, runs))
        return self.graph.add(f"join_{_tag(each)}", join_runs, mem_gb, runs=each)

    def glm(self, run: Run, conditions: list[Condition]) -> Step:
        """A task run's `Activations`, with the model delayed where blood is late."""
        timing = self._correction(run)
        return self._on_samples(
            "glm", fit_task, run, conditions=conditions, domain=self.domain, timing=timing
        )

    def coarse(self, run: Run) -> Step:
        """A run of the session as a `CoarseRun`."""
        return self._on_samples("coarse", coarse_run, run)

    def timing(self, runs: list[Run]) -> Step:
        """The `Timing` of these runs of the session, whatever --lag-correction is."""
        each = [self.coarse(run) for run in runs]
        corrects = self.settings.lag_correction == "auto"
        return self.graph.add(f"timing_{_tag(each)}", measure_timing, runs=each, corrects=corrects)

    def per_run(self, name: str, function: Callable[..., Any], run: Run, **arguments: Any) -> Step:
        """A step that gets `run` and its `samples`, shifted where they are late."""
        timing = self._correction(run)
        if timing is None:
            return self._on_samples(name, function, run, **arguments)
        return self._on_samples(
            name, call_shifted, run, call=function, on=self.domain, timing=timing, **arguments
        )

    def series_gb(self, run: Run) -> float:
        """The memory that a run's samples take."""
        if isinstance(self.domain, Grid):
            n_nodes = (_BRAIN_ML if self._in_whole_brain(run) else _ATLAS_ML) / self.domain.voxel_ml
        else:
            n_nodes = 3 * self.domain.shape[0]  # Smoothing along a mesh holds three copies.
        return n_nodes * run.image.n_volumes * 4e-9

    def _correction(self, run: Run) -> Step | None:
        """The timing that a run is corrected by: that of the runs which give the networks."""
        if self.settings.lag_correction == "never":
            return None
        sources = spontaneous_runs(self.session)
        if self.settings.selection.per_run:
            sources = [source for source in sources if source.name == run.name] or sources
        return self.timing(sources)

    def _on_samples(
        self, name: str, function: Callable[..., Any], run: Run, **arguments: Any
    ) -> Step:
        """The run is read once, for all such steps."""
        ending, mem_gb = f"{run.name.partition('_')[2]}_{self._tag}", BASE_GB + self.series_gb(run)
        samples = self._read(f"read_{ending}", run, mem_gb)
        return self.graph.add(
            f"{name}_{ending}", function, mem_gb, samples=samples, run=run, **arguments
        )

    def _read(self, name: str, run: Run, mem_gb: float) -> Step:
        shared: dict[str, Any] = {
            "image": run.image,
            "keep": run.confounds.keep,
            "fwhm": self.settings.denoising.smoothing,
            "lesion": self.lesion(),
        }
        own = domain_of(run.image)
        if not isinstance(own, Grid):
            return self.graph.add(name, sample_surface, mem_gb, **shared, mesh=self.domain)
        # Each analysis may denoise the run in its own way.
        uses = [
            use for use in [*self.session.runs, *self.wiring.whole_brain] if use.name == run.name
        ]
        needs_tissue = any(use.confounds.to_compute for use in uses)
        maps = self.session.tissue_maps if needs_tissue else ()
        tissue = self.graph.add(
            f"tissue_{_tag(own, maps)}", tissue_classes, grid=own, probabilities=maps
        )
        if run.warp:
            mem_gb += WARP_GB
        return self.graph.add(
            name,
            read_run,
            mem_gb + 100e-9 * np.prod(own.shape),
            **shared,
            brain_mask=run.brain_mask.path if run.brain_mask else None,
            own_lesion=self.wiring.lesion(self.session.anatomy, own),
            tissue=tissue,
            grid=self.domain,
            atlas=self.widened(),
            whole_brain=self._in_whole_brain(run),
        )

    def _fills_cortex(self) -> bool:
        return self.wiring.atlas.whole_cortex and isinstance(self.domain, Grid)

    def _grey_matter(self) -> Step | None:
        own = self.session.anatomy.tissue_maps("GM")
        if not (own and self._fills_cortex()):
            return None
        name = f"grey_{self._tag}"
        return self.graph.add(name, read_grey_matter, path=own[0].path, grid=self.domain)

    def _in_whole_brain(self, run: Run) -> bool:
        return any(other.name == run.name for other in self.wiring.whole_brain)


def _tag(*identity: Any) -> str:
    """Tells sessions and grids apart in the names of steps."""
    return digest(identity)[:8]

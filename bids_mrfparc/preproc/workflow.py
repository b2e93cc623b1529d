"""Wires a participant's preprocessing into a graph of steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.preproc import Product
from bids_mrfparc.engine.fingerprint import digest
from bids_mrfparc.engine.graph import Graph, Step
from bids_mrfparc.formats.names import File
from bids_mrfparc.settings import Settings

from .anatomy import normalise_scan, strip_t1w, write_anatomy
from .field import measure_field
from .lesion import align_lesion, write_registration
from .motion import gather_motion, survey_run, track_motion
from .plan import AnatomyJob, ByFieldMap, RawPlan, RunJob, Visit
from .register import register_through_t1w, register_without_t1w
from .series import write_run

_VOLUMES_PER_STEP = 25
_ANATOMY_GB = 1.4
_MOTION_GB = 0.6


def preproc_graph(plan: RawPlan, settings: Settings) -> Graph:
    """The steps that make what is missing of a participant's preprocessed scans."""
    graph, missing = Graph(f"sub-{plan.participant}", "preproc"), plan.to_make
    for visit in plan.visits:
        builder = _VisitBuilder(graph, visit, settings)
        ready = builder.anatomy(missing)
        for job in visit.runs:
            if job.product in missing:
                builder.run(job, ready)
    return graph


class _VisitBuilder:
    def __init__(self, graph: Graph, visit: Visit, settings: Settings) -> None:
        self.graph, self.visit, self.options = graph, visit, settings.lesion
        self.seed = settings.random_seed

    def anatomy(self, missing: list[Product]) -> list[Step]:
        """Adds what is missing of the T1w and the lesion. Runs must wait for the steps returned."""
        visit, written = self.visit, []
        if visit.anatomy and visit.anatomy.product in missing:
            written.append(self._t1w(visit.anatomy))
        if visit.lesion and visit.lesion.product in missing:
            written.append(
                self._write(
                    visit.lesion,
                    write_registration,
                    [visit.lesion.scan, visit.lesion.t1w],
                    lesion=self._native_lesion(visit.lesion.product),
                    reference=visit.reference,
                    after=list(written),
                )
            )
        return written

    def _t1w(self, job: AnatomyJob) -> Step:
        visit, lesion = self.visit, self._native_lesion(job.product)
        shared: dict[str, Any] = {
            "head": self._add("strip", job.product, strip_t1w, job=job, lesion=lesion),
            "in_template": None if lesion else visit.placed,
            "options": self.options,
        }
        normalised = self._add(
            "normalise",
            job.product,
            normalise_scan,
            **shared,
            file=job.file,
            template=visit.template,
            seed=self.seed,
        )
        return self._write(
            job,
            write_anatomy,
            [job.file, visit.drawn.mask if visit.drawn else None],
            **shared,
            lesion=lesion,
            normalised=normalised,
            space=visit.space,
        )

    def _native_lesion(self, product: Product) -> Step | None:
        """One step serves the T1w and the registration."""
        drawn, job = self.visit.drawn, self.visit.lesion
        if drawn is None or drawn.template:
            return None
        return self._add(
            "align",
            job.product if job else product,
            align_lesion,
            image=drawn.image,
            job=job,
            labels=self.options.labels,
            seed=self.seed,
        )

    def run(self, job: RunJob, ready: list[Step]) -> None:
        visit, run, reference = self.visit, job.run, self.visit.reference

        def add(step: str, function: Callable[..., Any], **arguments: Any) -> Step:
            return self._add(step, job.product, function, _MOTION_GB, run=run, **arguments)

        survey, n = add("survey", survey_run), run.image.n_volumes
        parts = [
            add(
                f"motion{t}",
                track_motion,
                survey=survey,
                first=t,
                last=min(n, t + _VOLUMES_PER_STEP),
                seed=self.seed,
            )
            for t in range(0, n, _VOLUMES_PER_STEP)
        ]
        motion = add("mean", gather_motion, survey=survey, parts=parts)
        lesion: dict[str, Any] = {"placed": visit.placed, "options": self.options}
        how: dict[str, Any] = {"job": job, "motion": motion, "seed": self.seed, **lesion}
        how["field"] = self._field(job)
        if reference:
            how |= {"reference": reference, "after": ready}
            registration = self._add("register", job.product, register_through_t1w, **how)
        else:
            how |= {"template": visit.template}
            registration = self._add("normalise", job.product, register_without_t1w, **how)
        # Only slice timing holds the whole series.
        series_gb = 4e-9 * np.prod(run.image.shape) * n if run.slice_times else 0
        self._write(
            job,
            write_run,
            [*job.sources, *([reference.t1w, reference.warp] if reference else [])],
            mem_gb=1 + series_gb,
            motion=motion,
            registration=registration,
            reference=reference,
            space=visit.space,
            **lesion,
        )

    def _field(self, job: RunJob) -> Step | None:
        """One step serves all the runs that share a field map."""
        if not isinstance(job.correction, ByFieldMap):
            return None
        field_map = job.correction.field_map
        name = f"field_{digest(field_map)[:8]}"
        return self.graph.add(name, measure_field, _ANATOMY_GB, field_map=field_map, seed=self.seed)

    def _add(
        self,
        step: str,
        product: Product,
        function: Callable[..., Any],
        mem_gb: float = _ANATOMY_GB,
        **arguments: Any,
    ) -> Step:
        return self.graph.add(_step_name(step, product), function, mem_gb, **arguments)

    def _write(
        self, job: Any, function: Callable[..., Any], sources: list[File | None], **arguments: Any
    ) -> Step:
        provenance = {
            "Sources": [file.uri for file in sources if file],
            "Settings": {"random_seed": self.seed, "lesion_labels": sorted(self.options.labels)},
            "LesionMasked": self.visit.placed is not None,
        }
        arguments["planning"] = self.visit.notes
        arguments.setdefault("mem_gb", _ANATOMY_GB)
        name = _step_name("write", job.product)
        return self.graph.add_writer(name, function, job=job, provenance=provenance, **arguments)


def _step_name(step: str, product: Product) -> str:
    return f"{step}_{product.name.partition('_')[2]}"

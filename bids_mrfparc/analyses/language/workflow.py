"""Wires the steps of one table of sides, and its maps."""

from typing import Any

import numpy as np

from bids_mrfparc.engine.graph import BASE_GB, Step
from bids_mrfparc.session.cortex import find_cortex
from bids_mrfparc.session.provenance import bold_provenance
from bids_mrfparc.session.rest import spontaneous_runs
from bids_mrfparc.session.wiring import BoldSteps, Wiring
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.spaces.grid import Grid

from .plan import LanguageJob
from .priors import N_NETWORKS, checksum, cortex_networks, place_priors
from .rest import map_rest
from .sources import measure_quality
from .steps import gather_language
from .tasks import fit_contrasts


def wire_language(job: LanguageJob, wiring: Wiring) -> Step:
    settings, bold, label = wiring.settings, wiring.bold(job.session, job.domain), job.names.label
    cortex = _cortex(job, bold)
    priors = wiring.graph.add(
        f"language_priors_{label}",
        place_priors,
        cortex=cortex,
        warp=bold.warp(job.mapping),
        domain=job.domain,
    )
    placed: dict[str, Any] = {"priors": priors, "domain": job.domain}
    rest = None
    if job.rest:
        rest = wiring.graph.add(
            f"language_rest_{label}",
            map_rest,
            BASE_GB + 3 * sum(map(bold.series_gb, job.rest)),
            **_series(job, bold, priors),
            qualities=[
                bold.per_run("language_quality", measure_quality, run, **placed) for run in job.rest
            ],
            distance=bold.distance(),
            options=settings.denoising,
            required=not job.tasks,
            seed=settings.random_seed,
            **placed,
        )
    fits = [
        bold.per_run(
            "language_glm", fit_contrasts, run, contrasts=found, distance=bold.distance(), **placed
        )
        for run, found in job.tasks
    ]
    return wiring.graph.add(
        f"language_{label}",
        gather_language,
        job=job,
        provenance=_provenance(job, wiring),
        priors=priors,
        rest=rest,
        fits=fits,
        timing=bold.timing(job.rest or spontaneous_runs(job.session)),
        lesion=bold.lesion(),
        lesion_voxels=bold.lesion_voxels(),
        distance=bold.distance(),
        seed=settings.random_seed,
    )


def _cortex(job: LanguageJob, bold: BoldSteps) -> Step | None:
    """The same voxels, whatever the user's atlas is."""
    if not isinstance(job.domain, Grid):
        return None
    if job.shares_series:
        return bold.labels()
    return bold.atlas("Yeo17", open_atlas("Yeo17"), job.mapping)


def _series(job: LanguageJob, bold: BoldSteps, priors: Step) -> dict[str, Step]:
    """The denoised resting series, and how the lesion has moved their nodes."""
    if job.shares_series:
        return {"joined": bold.denoised(job.rest), "cortex": bold.cortex(job.rest)}
    labels = bold.graph.add(f"language_atlas_{job.names.label}", cortex_networks, priors=priors)
    joined = bold.denoised(job.rest, labels)
    cortex = bold.graph.add(
        f"language_cortex_{job.names.label}",
        find_cortex,
        BASE_GB + 3 * sum(map(bold.series_gb, job.rest)),
        joined=joined,
        labels=labels,
        widened=labels,
        grey=None,
        lesion_voxels=bold.lesion_voxels(),
        ids=np.arange(1, N_NETWORKS + 1),
        domain=job.domain,
    )
    return {"joined": joined, "cortex": cortex}


def _provenance(job: LanguageJob, wiring: Wiring) -> dict[str, Any]:
    settings = wiring.settings
    provenance = bold_provenance(
        job.runs, job.session, job.domain, wiring.atlas, settings, settings.denoising
    )
    provenance["Atlas"] = {
        "Name": "Kong17+SENSAAS",
        "Checksum": checksum(),
        "TemplateTransform": str(job.mapping),
    }
    chosen = settings.options["language"].conditions
    del provenance["Settings"]["task_networks"]
    provenance["Settings"] |= {
        "language_conditions": {name: list(controls) for name, controls in sorted(chosen.items())},
        "random_seed": settings.random_seed,
    }
    return provenance

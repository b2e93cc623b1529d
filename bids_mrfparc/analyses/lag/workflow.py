"""Wires the steps of one map of lag and reactivity."""

from bids_mrfparc.engine.graph import BASE_GB, Step
from bids_mrfparc.session.provenance import bold_provenance
from bids_mrfparc.session.wiring import Wiring

from .plan import LagJob
from .steps import gather_lag


def wire_lag(job: LagJob, wiring: Wiring) -> Step:
    settings, bold = wiring.settings, wiring.bold(job.session, job.domain)
    provenance = bold_provenance(
        job.runs, job.session, job.domain, wiring.atlas, settings, settings.denoising
    )
    for unused in ("denoise", "bandpass", "smoothing", "task_networks"):
        del provenance["Settings"][unused]
    provenance["Sources"] += [c.trace.file.uri for c in job.challenges if c.trace]
    return wiring.graph.add(
        f"lag_{job.names.label}",
        gather_lag,
        BASE_GB + sum(map(bold.series_gb, job.runs)),
        job=job,
        atlas=wiring.atlas,
        provenance=provenance,
        runs=[bold.coarse(run) for run in job.runs],
        timing=None if job.challenges else bold.timing(job.runs),
        labels=bold.labels(),
        lesion=bold.lesion(),
        lesion_voxels=bold.lesion_voxels(),
    )

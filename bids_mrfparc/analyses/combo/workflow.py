"""Wires the steps of one set of combo maps."""

from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.engine.graph import BASE_GB, Step
from bids_mrfparc.session.provenance import bold_provenance
from bids_mrfparc.session.wiring import BoldSteps, Wiring
from bids_mrfparc.spaces.atlas import open_atlas

from .options import ComboOptions
from .plan import ComboJob
from .regions import find_regions
from .snr import measure_variances
from .spontaneous import correlate_run
from .steps import gather_combo

_GB_PER_CONTRAST = 0.1


def wire_combo(job: ComboJob, wiring: Wiring) -> Step:
    """Adds the job's steps. The last one's value is its `ComboResult`."""
    settings, bold, label = wiring.settings, wiring.bold(job.session, job.domain), job.names.label
    options: ComboOptions = settings.options["combo"]
    regions = wiring.graph.add(
        f"seeds_{label}",
        find_regions,
        yeo7=_seed_atlas("Yeo7", job, bold),
        yeo17=_seed_atlas("Yeo17", job, bold),
        atlas=bold.labels(),
        targets=list(dict.fromkeys(c.target for c in job.contrasts if c.target)),
        domain=job.domain,
    )

    def correlate(run: Run) -> Step:
        return bold.per_run(
            f"correlate_{label}",
            correlate_run,
            run,
            regions=regions,
            domain=job.domain,
            options=job.denoising,
        )

    variances = [
        bold.per_run(
            "snr",
            measure_variances,
            run,
            conditions=conditions,
            contrasts=job.contrasts,
            regions=regions,
            domain=job.domain,
            electrodes=job.electrodes,
            radius=options.ecs_radius,
        )
        for run, conditions in job.tasks
    ]
    provenance = bold_provenance(
        job.whole_brain_runs, job.session, job.domain, wiring.atlas, settings, job.denoising
    )
    provenance["Settings"] |= vars(options)
    if job.electrodes:
        provenance["Sources"].append(job.electrodes.file.uri)
    return wiring.graph.add(
        f"combo_{label}",
        gather_combo,
        BASE_GB + _GB_PER_CONTRAST * len(job.contrasts),
        job=job,
        provenance=provenance,
        regions=regions,
        lesion=bold.lesion(),
        lesion_voxels=bold.lesion_voxels(),
        distance=bold.distance(),
        activations=[bold.glm(run, conditions) for run, conditions in job.tasks],
        spontaneous=[correlate(run) for run in job.spontaneous],
        rest=[correlate(run) for run in job.rest],
        variances=variances,
        radius=options.ecs_radius,
    )


def _seed_atlas(name: str, job: ComboJob, bold: BoldSteps) -> Step:
    if bold.wiring.atlas.name == name:
        return bold.labels()
    return bold.atlas(name, open_atlas(name), job.seed_mapping)

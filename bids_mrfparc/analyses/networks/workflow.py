"""Wires the steps of one set of networks."""

from collections.abc import Callable
from typing import Any

from bids_mrfparc.engine.graph import BASE_GB, Step
from bids_mrfparc.session.provenance import bold_provenance
from bids_mrfparc.session.wiring import Wiring

from .change_store import pattern_arrays
from .concordance import measure_concordance
from .options import NetworksOptions
from .plan import NetworksJob
from .steps import gather_result, map_networks


def wire_networks(job: NetworksJob, wiring: Wiring) -> Step:
    settings, atlas, bold = wiring.settings, wiring.atlas, wiring.bold(job.session, job.domain)
    options: NetworksOptions = settings.options["networks"]
    series_gb = sum(map(bold.series_gb, job.runs))
    cortex = bold.cortex(job.runs)

    def add(step: str, function: Callable[..., Any], copies: int = 2, **arguments: Any) -> Step:
        name, mem_gb = f"{step}_{job.names.label}", BASE_GB + copies * series_gb
        return wiring.graph.add(name, function, mem_gb, cortex=cortex, **arguments)

    # The best method takes longest, so it starts first.
    steps = {
        method: add(
            method,
            map_networks,
            _copies_of_series(method, options),
            labels=bold.labels(),
            lesion=bold.lesion(),
            distance=bold.distance(),
            ids=atlas.ids,
            domain=job.domain,
            method=method,
            model=options.model,
            reliability=options.reliability,
        )
        for method in reversed(options.methods)
    }
    maps = [steps[method] for method in options.methods]
    concordance = None
    if activations := [bold.glm(run, conditions) for run, conditions in job.session.mapped]:
        concordance = add(
            "concordance",
            measure_concordance,
            maps=maps,
            activations=activations,
            atlas=atlas,
            domain=job.domain,
            rest_runs=[run.name for run in job.runs],
        )
    runs = [*job.runs, *(run for run, _ in job.session.mapped)]
    provenance = bold_provenance(runs, job.session, job.domain, atlas, settings, settings.denoising)
    provenance["Settings"] |= vars(options.model)
    return add(
        "gather",
        gather_result,
        lesion=bold.lesion(),
        lesion_voxels=bold.lesion_voxels(),
        job=job,
        atlas=atlas,
        provenance=provenance,
        pattern=add("pattern", pattern_arrays, domain=job.domain),
        maps=maps,
        concordance=concordance or {},
        options=settings.denoising,
    )


def _copies_of_series(method: str, options: NetworksOptions) -> int:
    copies = 3 if method in ("wang", "softmrf") else 2
    return copies + 2 if options.reliability else copies

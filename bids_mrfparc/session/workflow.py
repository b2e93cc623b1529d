"""Wires one participant's plan into a Nipype workflow."""

from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_mrfparc.analyses.combo.plan import ComboJob
from bids_mrfparc.analyses.combo.signals import correlate_run, find_regions, measure_variances
from bids_mrfparc.analyses.combo.steps import gather_combo
from bids_mrfparc.analyses.cvr.steps import add_cvr_steps
from bids_mrfparc.analyses.networks.plan import NetworksJob
from bids_mrfparc.analyses.networks.steps import gather_result, map_networks
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.engine.step import add_step, node_name
from bids_mrfparc.formats.names import join_entities
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas, open_atlas

from .denoise import clean_run, join_runs
from .output import write_results
from .plan import Plan
from .provenance import describe_combo, describe_networks
from .tasks import measure_concordance
from .uncoupled import add_uncoupled
from .wiring import BASE_GB, Wiring

WRITE, REPORT = "write", "report"


def init_participant_wf(plan: Plan, settings: Settings, atlas: Atlas) -> Workflow:
    workflow = Workflow(node_name(f"sub-{plan.participant}"))
    whole = [
        run
        for job in plan.combos
        for run in (*(run for run, _ in job.tasks), *job.spontaneous, *job.rest)
    ]

    def wiring(job: NetworksJob | ComboJob) -> Wiring:
        return Wiring(workflow, job.session, job.domain, settings, atlas, whole)

    cvr = [
        (job.names.source.get("ses"), add_cvr_steps(workflow, job, settings)) for job in plan.cvr
    ]

    def linked(result: Node, names: Names) -> Node:
        if visit := [node for session, node in cvr if session == names.source.get("ses")]:
            return add_step(
                workflow, f"uncoupled_{result.name}", add_uncoupled, result=result, cvr=visit
            )
        return result

    results = [
        linked(_add_networks(wiring(job), job, settings, atlas), job.names) for job in plan.jobs
    ]
    results += [
        linked(_add_combo(wiring(job), job, settings, atlas), job.names) for job in plan.combos
    ]
    results += [node for _, node in cvr]
    where: dict[str, Any] = {"output_dir": settings.output_dir, "participant": plan.participant}
    natives = [job.session.native for job in plan.jobs] + [
        job.session.native for job in plan.combos
    ]
    natives += [job.native for job in plan.cvr]
    mem_gb = BASE_GB + 0.8 * any(natives)
    # One node writes everything, so that a participant who fails anywhere gets no output.
    written = add_step(
        workflow,
        WRITE,
        write_results,
        mem_gb,
        results=results,
        natives=natives,
        planning=plan.notes,
        **where,
    )
    written.overwrite = (
        True  # The output folder may have changed, which the work folder cannot know.
    )
    if settings.running.report:
        add_step(workflow, REPORT, write_report, 0.8, after=written, **where).overwrite = True
    return workflow


def write_report(output_dir: Path, participant: str, after: None = None) -> None:
    from bids_mrfparc.reports.participant import (
        participant_report,  # Matplotlib takes a while to import.
    )

    participant_report(output_dir, participant)


def _add_networks(wiring: Wiring, job: NetworksJob, settings: Settings, atlas: Atlas) -> Node:
    size = sum(map(wiring.series_gb, job.runs))

    def add(step: str, function: Any, copies: int = 1, **arguments: Any) -> Node:
        return add_step(
            wiring.workflow, _name(step, job.names), function, BASE_GB + copies * size, **arguments
        )

    runs = [
        wiring.per_run("denoise", clean_run, run, atlas=wiring.labels, options=settings.denoising)
        for run in job.runs
    ]
    joined = add("join", join_runs, 2, runs=runs) if len(runs) > 1 else runs[0]
    shared = {"joined": joined, "labels": wiring.labels, "lesion": wiring.lesion}
    maps = [
        add(
            method,
            map_networks,
            1 + (method == "wang") + 2 * settings.reliability,
            **shared,
            distance=wiring.distance(),
            ids=atlas.ids,
            domain=job.domain,
            method=method,
            model=settings.model,
            reliability=settings.reliability,
        )
        for method in settings.methods
    ]
    concordance = {}
    if activations := [wiring.glm(run, conditions) for run, conditions in job.session.mapped]:
        concordance = add(
            "concordance",
            measure_concordance,
            joined=joined,
            maps=maps,
            activations=activations,
            atlas=atlas,
            domain=job.domain,
            rest_runs=[run.name for run in job.runs],
        )
    return add(
        "gather",
        gather_result,
        **shared,
        lesion_voxels=wiring.lesion_voxels,
        job=job,
        atlas=atlas,
        provenance=describe_networks(job, atlas, settings),
        maps=maps,
        concordance=concordance,
        options=settings.denoising,
    )


def _add_combo(wiring: Wiring, job: ComboJob, settings: Settings, atlas: Atlas) -> Node:
    name, radius = _name("", job.names), settings.combo.ecs_radius
    yeo7, yeo17 = (
        wiring.labels
        if atlas.name == known
        else wiring.atlas(known, open_atlas(known), job.seed_mapping)
        for known in ("Yeo7", "Yeo17")
    )
    targets = list(dict.fromkeys(contrast.target for contrast in job.contrasts if contrast.target))
    atlases: dict[str, Any] = {"yeo7": yeo7, "yeo17": yeo17, "atlas": wiring.labels}
    regions = add_step(
        wiring.workflow, f"seeds{name}", find_regions, **atlases, targets=targets, domain=job.domain
    )
    shared = {"regions": regions, "domain": job.domain}
    spontaneous, rest = (
        [
            wiring.per_run(f"correlate{name}", correlate_run, run, options=job.options, **shared)
            for run in runs
        ]
        for runs in (job.spontaneous, job.rest)
    )
    stimulation = {"contrasts": job.contrasts, "electrodes": job.electrodes, "radius": radius}
    return add_step(
        wiring.workflow,
        f"combo{name}",
        gather_combo,
        BASE_GB + 0.1 * len(job.contrasts),
        job=job,
        provenance=describe_combo(job, atlas, settings),
        regions=regions,
        lesion=wiring.lesion,
        lesion_voxels=wiring.lesion_voxels,
        activations=[wiring.glm(run, conditions) for run, conditions in job.tasks],
        spontaneous=spontaneous,
        rest=rest,
        variances=[
            wiring.per_run(
                "snr", measure_variances, run, conditions=conditions, **stimulation, **shared
            )
            for run, conditions in job.tasks
        ],
        radius=radius,
    )


def _name(step: str, names: Names) -> str:
    return f"{step}_{join_entities({key: value for key, value in names.source.items() if key not in ('sub', 'space')})}"

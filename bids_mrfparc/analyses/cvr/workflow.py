"""Wires the steps of one ASL run, and says how its result was made."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from bids_mrfparc.engine.graph import BASE_GB, Step
from bids_mrfparc.session.provenance import lesion_settings, versions
from bids_mrfparc.session.wiring import Wiring
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.grid import Grid

from .methods import jde
from .methods.design import RESPONSE_SECONDS, STEP_SECONDS
from .methods.shapes import CURVES
from .plan import CvrJob
from .steps import PARCEL_ML, fit_parcels, fit_run, gather_cvr

_MAX_SHARES = 16
_BRAIN_ML = 2000


def wire_cvr(job: CvrJob, wiring: Wiring) -> Step:
    settings, image = wiring.settings, job.run.image
    grid = Grid.of(image.shape, image.affine)
    series_gb = _BRAIN_ML / grid.voxel_ml * image.n_volumes * 4e-9

    def add(step: str, function: Callable[..., Any], copies: int = 1, **arguments: Any) -> Step:
        name = f"cvr_{step}_{job.names.label}"
        return wiring.graph.add(name, function, BASE_GB + copies * series_gb, **arguments)

    glm_fit = add("glm", fit_run, 3, job=job, grid=grid, lesion=wiring.lesion(job.anatomy, grid))
    n_shares = min(settings.running.nprocs, _MAX_SHARES)
    fits = [
        add(
            f"jde{share}",
            fit_parcels,
            glm_fit=glm_fit,
            design=job.design,
            seed=settings.random_seed,
            share=share,
            n_shares=n_shares,
        )
        for share in range(n_shares)
    ]
    return add(
        "gather",
        gather_cvr,
        job=job,
        glm_fit=glm_fit,
        fits=fits,
        provenance=_provenance(job, settings),
    )


def _provenance(job: CvrJob, settings: Settings) -> dict[str, Any]:
    run, co2, lesion = job.run, job.end_tidal, job.anatomy.lesion
    files = [run.series, run.context_file, run.brain_mask, run.confounds_file, job.events]
    if co2:
        files.append(co2.file)
    files += job.matter_maps
    if lesion:
        files += lesion.files
    return {
        "Sources": [file.uri for file in files if file],
        "SpatialReference": run.series.uri,
        "Lesion": lesion.provenance if lesion else None,
        "Run": {
            "Volumes": len(run.w),
            "SetAsideVolumes": int((run.w == 0).sum()),
            "CensoredVolumes": int((run.w != 0).sum() - run.keep.sum()),
            "Shots": run.timing.shots,
            "Seconds": round(run.timing.seconds, 3),
            "CO2Blocks": job.design.blocks.tolist(),
            "DriftOrder": job.design.drift_order,
            "EndTidalBaselineMmHg": round(co2.baseline, 3) if co2 else None,
            "EndTidalChangeMmHg": round(co2.change, 3) if co2 else None,
            "OwnTissueMaps": bool(job.matter_maps),
            "LesionMask": lesion.mask.file.uri if lesion else None,
        },
        # Results are pooled only where all of these agree.
        "Settings": {
            "fd_thresh": settings.denoising.fd_thresh,
            "dummy_scans": settings.denoising.dummy_scans,
            **lesion_settings(settings.lesion),
            "random_seed": settings.random_seed,
            "iterations": jde.ITERATIONS,
            "max_rhat": jde.MAX_RHAT,
            "least_response": jde.LEAST_RESPONSE,
            "least_errors": jde.LEAST_ERRORS,
            "response_seconds": RESPONSE_SECONDS,
            "step_seconds": STEP_SECONDS,
            "response_curves": len(CURVES),
            "parcel_ml": PARCEL_ML,
        },
        "Versions": versions() | {"scikit-learn": version("scikit-learn")},
    }

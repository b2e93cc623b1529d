"""Runs on a surface, as fMRIPrep writes them."""

from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2, gifti
from scipy.spatial import KDTree

from bids_mrfparc.methods.glm import responses
from bids_mrfparc.simulate.scans import motor_events, network_signals
from bids_mrfparc.spaces.mesh import Mesh, bundled_surfaces
from tests.study import write

N_VOLUMES, TR = 100, 3.0
SIZES = {"fsLR": 32_492, "fsaverage5": 10_242}


@cache
def truth(space):
    """The bundled labels, moved 3 mm forward."""
    surfaces, points = bundled_surfaces(), Mesh(SIZES[space]).coordinates()
    cortex = surfaces["yeo17"] > 0
    return surfaces["yeo17"][cortex][
        KDTree(surfaces["midthickness"][cortex]).query(points - [0, 3, 0])[1]
    ]


def hand_area(space):
    points = Mesh(SIZES[space]).coordinates()
    return np.linalg.norm(points - [38, -22, 56], axis=1) < 12


def gifti_bytes(series, side):
    arrays = [gifti.GiftiDataArray(volume, "time series", encoding="B64BIN") for volume in series.T]
    meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{side}")
    return gifti.GiftiImage(darrays=arrays, meta=meta).to_bytes()


def add_surface_run(study, space, name="sub-01_task-rest", change=lambda series: series):
    """CIFTI for fsLR, and GIFTI otherwise. A motor task moves the left hand."""
    rng = np.random.default_rng(len(name))
    series = network_signals(rng, N_VOLUMES, TR)[truth(space)]
    series += 100 + 3 * rng.standard_normal(series.shape, np.float32)
    if "motor" in name:
        events = motor_events(N_VOLUMES * TR)
        series[hand_area(space)] += 4 * responses(events, TR * np.arange(N_VOLUMES)).sum(axis=1)
        table = pd.DataFrame(
            {"onset": events.onset, "duration": events.duration, "trial_type": "left_hand"}
        )
        write(study.path(f"{name}_events.tsv", root=study.root), table)
    series = change(series).astype(np.float32)
    write(study.root / f"{name.partition('_')[2]}_bold.json", {"RepetitionTime": TR})
    write(
        study.path(f"{name}_desc-confounds_timeseries.tsv"),
        pd.DataFrame({"framewise_displacement": [0] * N_VOLUMES}),
    )
    if space != "fsLR":
        for side, half in zip(("Right", "Left"), np.split(series, 2)[::-1], strict=True):
            path = study.path(f"{name}_hemi-{side[0]}_space-{space}_bold.func.gii")
            path.write_bytes(gifti_bytes(half, side))
        return path
    cortex = bundled_surfaces()["yeo17"] > 0
    left, right = (
        cifti2.BrainModelAxis.from_mask(mask, f"cortex_{side}")
        for side, mask in zip(("left", "right"), np.split(cortex, 2), strict=True)
    )
    deep = cifti2.BrainModelAxis.from_mask(np.ones((2, 2, 2), bool), "thalamus_left", np.eye(4))
    axes = cifti2.SeriesAxis(0, TR, N_VOLUMES), left + right + deep
    path = study.path(f"{name}_space-fsLR_den-91k_bold.dtseries.nii")
    nib.Cifti2Image(np.vstack([series[cortex], series[:8]]).T, axes).to_filename(path)
    return path


def on_vertices(outcome, ending):
    """A result's first map at every vertex, read with nibabel alone."""
    if paths := outcome.all(f"sub-*hemi-*{ending}.*.gii"):
        return np.concatenate([nib.load(path).darrays[0].data for path in paths])
    image, values = nib.load(outcome.one(f"sub-*{ending}.d*.nii")), np.zeros((2, SIZES["fsLR"]))
    for name, columns, model in image.header.get_axis(1).iter_structures():
        values[int("RIGHT" in name), model.vertex] = image.get_fdata()[0, columns]
    return values.ravel()

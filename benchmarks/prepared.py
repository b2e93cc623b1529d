"""A dataset's runs as the workflow denoises them, for benchmarks that call `refine`."""

import logging
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bids_mrfparc import refine
from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.session.denoise import clean_run, read_run
from bids_mrfparc.session.participant import plan_participant
from bids_mrfparc.session.sampling import sample_surface
from bids_mrfparc.settings import LesionOptions, Settings
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.lesion import mask_lesion
from bids_mrfparc.spaces.placement import place_atlas

logging.getLogger("bids_mrfparc").setLevel(logging.ERROR)


def real_data():
    return Path(
        os.environ.get("MRFPARC_TEST_DATA") or sys.exit("Set MRFPARC_TEST_DATA.")
    ).absolute()


def prepare(root, participant, atlas="Yeo17", lesion=None, policy="auto"):
    """Each run's series at the atlas's nodes and the lesion's. `lesion` replaces the dataset's own mask."""
    settings = Settings(root, root, analyses=("networks",), lesion=LesionOptions(policy))
    atlas = open_atlas(str(atlas))
    (job,) = plan_participant(find_datasets(root), participant, settings, atlas, [Networks()]).jobs[
        "networks"
    ]
    grid, own, options = job.domain, job.anatomy.lesion, settings.denoising
    labels = place_atlas(atlas, job.session.atlas_mapping, grid)
    lesion = (
        mask_lesion(own and own.mask.image, [], grid, settings.lesion) if lesion is None else lesion
    )
    nodes, runs = np.flatnonzero((labels > 0) | lesion), []
    for run in job.runs:
        if isinstance(grid, Grid):
            mask = run.brain_mask.path
            samples = read_run(
                run.image, run.confounds.keep, mask, lesion, (), 6, grid, labels, lesion, False
            )
        else:
            samples = sample_surface(run.image, run.confounds.keep, 6, grid, lesion)
        clean = clean_run(samples, run, labels, options)
        runs.append(np.zeros((len(nodes), clean.series.shape[1]), np.float32))
        runs[-1][np.searchsorted(nodes, clean.nodes)] = clean.series
    usable = np.all([run.any(axis=1) for run in runs], axis=0)
    return SimpleNamespace(
        runs=runs,
        grid=grid,
        nodes=nodes,
        atlas=labels.flat[nodes] * usable,
        lesion=lesion.flat[nodes],
    )


def fit(data, series, method):
    edges, coords = data.grid.edges(data.nodes, 6)[0], data.grid.coordinates(data.nodes)
    return refine(series, data.atlas, edges, method=method, coords=coords, lesion=data.lesion)

"""Moves electrodes into a run's template."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from bids_mrfparc.dataset.index import Index
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import companion
from bids_mrfparc.spaces.mesh import MNI305_TO_MNI152
from bids_mrfparc.spaces.templates import find_mapping
from bids_mrfparc.spaces.tissue import template_tissue
from bids_mrfparc.spaces.transforms import pull_back

from .electrodes import Electrodes

_NEAR_BRAIN_MM = 15
# Centimetres or metres read as millimetres put every electrode this close to the origin.
_LEAST_EXTENT_MM = 12


def in_template(electrodes: Electrodes, index: Index, space: str) -> Electrodes:
    """A transform from A to B moves *points* from B to A, so each one here is named the other way round."""
    system, points, path = electrodes.system, electrodes.points, electrodes.file.path
    if system.startswith("fsaverage") or system == "MNI305":
        system, points = "MNI", apply_affine(MNI305_TO_MNI152, points)
    elif system == "T1w":
        back = [
            file
            for file in index.select("xfm", (".h5",), to="T1w")
            if file.entities.get("from", "")[:3] == "MNI"
        ]
        back = [file for file in back if file.get("from") == space] or back
        back = [file for file in back if file.get("from") == back[0].get("from")]
        transform = (
            back[0]
            if len(back) == 1
            else companion(electrodes.file, back, ("from", "to", "mode", "cohort"))
        )
        if transform is None:
            raise refusal(
                "the electrodes are in T1w space, and no single transform takes them to the template.",
                "Pass the fMRIPrep folder with --derivatives, or give the electrodes in MNI space.",
                file=path,
                looked_for=f"sub-{index.participant}_from-{space}_to-T1w_mode-image_xfm.h5",
            )
        system, points = transform.entities["from"], pull_back([transform.path])(points)
    if system != "MNI" and system != space and not system.startswith("MNI152"):
        fix = f"Give them in {space}, another MNI152 space, fsaverage, or the preprocessed T1w's space (space-T1w)."
        raise refusal(
            f"the electrodes are in {system}, and there is no transform to {space}.", fix, file=path
        )
    if moving := find_mapping(system, space, "electrode table", path, points=True).transform:
        points = pull_back([moving])(points)

    tissue = template_tissue()
    brain = apply_affine(tissue.grid.affine, np.argwhere(tissue.data[::4, ::4, ::4]) * 4)
    if (
        np.median(KDTree(brain).query(points)[0]) > _NEAR_BRAIN_MM
        or np.abs(points).max() < _LEAST_EXTENT_MM
    ):
        fix = "Check iEEGCoordinateUnits and iEEGCoordinateSystem in the *_coordsystem.json."
        raise refusal("the electrodes do not lie on the cortex.", fix, file=path)
    return replace(electrodes, system=space, points=points)

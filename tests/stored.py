"""Stored results of a made-up analysis, whose areas are balls at known places in the template."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from nibabel.affines import apply_affine

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.coverage import coverage_arrays
from bids_mrfparc.derivatives.head import Warp
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.derivatives.summary import Area, Certainty, Evidence
from bids_mrfparc.spaces.resampling import box_grid

GRID = box_grid((-78, -111, -69), (78, 81, 87), 3)
T1W = box_grid((-100, -130, -80), (100, 130, 110), 2.5)
LEFT_HAND_AREA, RIGHT_HAND_AREA = (-39, -21, 57), (39, -21, 57)
RUN = {"MeanFramewiseDisplacement": 0.1, "Volumes": 200, "CensoredVolumes": 0, "Seconds": 400}


@pytest.fixture
def coarse_template(monkeypatch):
    """Measuring on the maps' own grid gives the same distances, for a tenth of the time."""
    monkeypatch.setattr("bids_mrfparc.derivatives.head._TEMPLATE_GRID", GRID)


def balls(*centres, radius=9, grid=GRID):
    points = grid.coordinates()
    inside = [np.linalg.norm(points - centre, axis=1) <= radius for centre in centres]
    return np.any(inside, axis=0).reshape(grid.shape)


@dataclass
class MadeUp(Analysis):
    name = record_suffix = "madeup"
    own_areas: list = field(default_factory=list)
    own_limits: list = field(default_factory=list)
    own_findings: list = field(default_factory=list)

    def areas(self, record):
        return self.own_areas

    def limits(self, record):
        return self.own_limits

    def findings(self, record):
        return self.own_findings


def stored(
    root, maps, evidence=Evidence.REST, lesion=None, session=None, side=None, hole=None, **content
):
    """A record with an area for each of `maps`, by name. `content` is added to the record's."""
    source = {
        "sub": "01",
        "ses": session,
        "task": evidence.name.lower(),
        "space": "MNI152NLin6Asym",
    }
    names = Names({key: value for key, value in source.items() if value}, {}, {})
    bundle, analysis = Bundle(root, {}), MadeUp()
    for name, values in maps.items():
        stem = names.path("probseg", label=name)
        bundle.map(stem, GRID, values.astype(np.float32))

        def read(maps, stem=stem):
            return maps.read(root / stem)

        analysis.own_areas.append(Area(name, evidence, read, Certainty.HIGH, "made up", side))
    mask = np.zeros(GRID.shape, bool) if lesion is None else lesion
    arrays = {"affine": GRID.affine, "lesion": mask}
    if hole is not None:
        arrays |= coverage_arrays(np.arange(hole.size), np.flatnonzero(~hole), GRID)
    bundle.arrays(names.path("qc.npz"), arrays)
    defaults = {
        "Entities": names.stored,
        "Files": bundle.files,
        "Lesion": None if lesion is None else {"Mask": "bids:raw:sub-01/anat/the%20mask.nii.gz"},
        "Runs": [RUN],
        "Settings": {},
        "Warnings": [],
    }
    return Record(root, root / names.record(analysis), defaults | content, analysis)


def add_t1w(record, to_template, lesion, with_warp=True):
    """A T1w that is bright all over, face included. `to_template` is a matrix."""
    arrays = {
        "t1w": np.full(T1W.shape, 200, np.uint8),
        "lesion": lesion,
        "affine": T1W.affine,
        # A similarity is only near the truth, so a warp that was ignored would show.
        "upright": np.eye(4) if with_warp else to_template,
    }
    if with_warp:
        warp = Warp.linear(T1W, to_template)
        arrays |= {"template_mm": warp.template_mm, "template_mm_affine": warp.affine}
    np.savez(record.path.with_name("backdrop.npz"), **arrays)
    record.content["Native"] = {"T1w": "bids::T1w.nii.gz", "Backdrop": "backdrop.npz"}
    return record


def centre(volume):
    return apply_affine(volume.grid.affine, np.argwhere(volume.data).mean(axis=0))

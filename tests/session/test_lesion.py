"""A real glioma, drawn on each kind of scan, ends where ANTs' own transforms put it."""

import numpy as np
import pytest

from bids_mrfparc import refine_image
from tests.drawing_tools import save_as, save_segments
from tests.glioma import VOXEL_MM, Glioma, by_us, errors_mm
from tests.study import dice, in_ras, patient

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def glioma(real_data, tmp_path_factory):
    pytest.importorskip("ants")
    pytest.importorskip("onnxruntime")
    return Glioma(real_data, tmp_path_factory.mktemp("glioma"))


def test_a_mask_on_the_t1w_runs_with_no_options_to_a_report_that_names_it(glioma, tmp_path):
    study, flags, mask, transforms = glioma.study("T1w", tmp_path)
    assert dice(by_us(study, flags), glioma.by_ants(mask, transforms)) > 0.98
    outcome = study.run(report=True).ok()
    assert f"The lesion mask is {mask}" in outcome.log
    assert f"{mask.name}, drawn on sub-01_T1w" in outcome.one("sub-01.html").read_text()
    assert not (study.out / "derivatives").exists()
    native = in_ras(outcome.one("*space-T1w*desc-mrf_dseg.nii.gz"))
    assert native.any() and not native[in_ras(mask) > 0].any()


# benchmarks/lesion_placement.py has the T2w too.
@pytest.mark.parametrize("case", ["contrast", "BraTS"])
def test_a_mask_on_another_scan_ends_within_a_voxel(glioma, tmp_path, case):
    study, flags, mask, transforms = glioma.study(case, tmp_path)
    centre, outline = errors_mm(by_us(study, flags), glioma.by_ants(mask, transforms))
    assert centre < VOXEL_MM and outline <= VOXEL_MM


def test_refine_image_takes_the_drawing_tools_formats(study, tmp_path):
    lesion, affine = patient().lesion, patient().template.grid.affine
    front = np.indices(lesion.shape)[1] > np.argwhere(lesion)[:, 1].mean()
    layers, segments = [lesion & front, lesion & ~front], [("a", 0, 1), ("b", 1, 1)]
    files = [
        save_as(tmp_path / "m.nii", lesion, affine),
        save_as(tmp_path / "m.img", np.stack(layers, axis=-1), affine),
        save_segments(tmp_path / "m.seg.nrrd", layers, affine, segments),
    ]
    bold = study.one("*_bold.nii.gz")
    none, first, *others = (
        refine_image(bold, lesion=f, method="liu").labels for f in [None, *files]
    )
    assert np.count_nonzero(first) < np.count_nonzero(none)
    for labels in others:
        np.testing.assert_array_equal(labels, first)

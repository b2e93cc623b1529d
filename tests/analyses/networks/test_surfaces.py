import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.spaces.mesh import Mesh
from tests.study import ATLAS_ONLY, NETWORKS_ONLY, SPACE, Study, patient, validator_errors
from tests.surfaces import SIZES, add_surface_run, gifti_bytes, hand_area, on_vertices, truth

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=SIZES)
def finished(request, tmp_path_factory):
    study = Study(tmp_path_factory.mktemp(request.param))
    add_surface_run(study, request.param)
    add_surface_run(study, request.param, "sub-01_task-motor")
    study.add_lesion(f"sub-01_space-{SPACE}_label-L_mask")
    report = request.param == "fsaverage5"
    study.run("--methods", *METHODS, report=report).ok()
    return request.param, study.run(level="group", report=report).ok()


def test_a_surface_run_goes_through_every_analysis(finished):
    space, outcome = finished
    atlas, lesion = (
        on_vertices(outcome, "desc-atlas_dseg"),
        on_vertices(outcome, "label-L_mask") > 0,
    )
    inside = patient().lesion.flat[
        patient().template.grid.nearest(Mesh(SIZES[space]).coordinates())
    ]
    assert inside.sum() > 50
    assert lesion[inside].all()
    assert lesion.sum() < 3 * inside.sum()
    for method in METHODS[1:]:
        labels = on_vertices(outcome, f"desc-{method}_dseg")
        assert not labels[lesion].any()
        assert np.mean((labels == truth(space))[atlas > 0]) > np.mean(
            (atlas == truth(space))[atlas > 0]
        )
    assert hand_area(space)[on_vertices(outcome, "desc-combo_statmap").argmax()]
    for page in outcome.all("*.html"):
        assert "could not be drawn" not in page.read_text()
    assert outcome.all("tpl-*desc-softmrf_probseg.*ii")
    assert (
        validator_errors(outcome.out, least_files=2) == []
    )  # BIDS has no name for maps on a surface.

    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    for path in outcome.all("sub-*desc-softmrf*ii") + outcome.all("*desc-task*ii"):
        told = subprocess.run(
            ["wb_command", "-file-information", path], capture_output=True, text=True, check=True
        )
        assert ("CortexRight" if "hemi-R" in path.name else "CortexLeft") in told.stdout
        assert "statmap" in path.name or "SomMotA" in told.stdout
        assert "dseg" not in path.name or "0.471" in told.stdout  # The red of the first network.


def test_lesion_signal_is_not_smoothed_along_the_mesh(empty):
    empty.add_lesion(f"sub-01_space-{SPACE}_label-L_mask")
    add_surface_run(empty, "fsaverage5")
    before = empty.run(*NETWORKS_ONLY, "--methods", "liu").ok()
    labels, lesion = on_vertices(before, "desc-liu_dseg"), on_vertices(before, "label-L_mask") > 0
    add_surface_run(
        empty, "fsaverage5", change=lambda series: np.where(lesion[:, None], series**3, series)
    )
    np.testing.assert_array_equal(
        on_vertices(empty.run(*NETWORKS_ONLY, "--methods", "liu").ok(), "desc-liu_dseg"), labels
    )


def test_a_volume_is_the_default_and_space_chooses(study):
    add_surface_run(study, "fsaverage5").with_name(
        "sub-01_task-rest_desc-confounds_timeseries.tsv"
    ).unlink()
    assert study.job().names.source["space"] == SPACE
    assert [file.get("hemi") for file in study.job("--space", "fsaverage5").runs[0].files] == [
        "L",
        "R",
    ]


@pytest.mark.parametrize("fault", ["cut", "missing", "swapped", "mesh", "unfetched"])
def test_bad_gifti_is_refused(empty, fault):
    left = add_surface_run(empty, "fsaverage5")
    right = left.with_name(left.name.replace("hemi-L", "hemi-R"))
    if fault == "cut":
        right.write_bytes(right.read_bytes()[:-5000])
    elif fault == "missing":
        right.unlink()
    elif fault == "swapped":
        right.write_bytes(left.read_bytes())
    else:
        for side, path in (("Left", left), ("Right", right)):
            path.write_bytes(
                gifti_bytes(np.ones((100 if fault == "mesh" else 40_962, 100), np.float32), side)
            )
    words = {
        "cut": "cut off or damaged",
        "missing": "no partner",
        "swapped": "left and right cannot be told",
        "mesh": "not on a supported mesh",
        "unfetched": "bids-mrfparc-fetch",
    }
    empty.run().refused(words[fault])


def test_a_cut_off_cifti_file_is_refused(empty):
    path = add_surface_run(empty, "fsLR")
    path.write_bytes(path.read_bytes()[:-5000])
    empty.run("--dry-run").refused("cut off or damaged", path)


def test_the_authors_annotation_is_an_atlas_and_agrees_with_the_sampled_one(empty, real_data):
    add_surface_run(empty, "fsaverage5")
    paths = [
        real_data / "atlases" / f"{side}.Yeo2011_17Networks_N1000.annot" for side in ("lh", "rh")
    ]
    theirs = np.concatenate([nib.freesurfer.read_annot(path)[0] for path in paths])
    given = empty.run("--atlas", paths[1], *ATLAS_ONLY, out=empty.out.with_name("given")).ok()
    np.testing.assert_array_equal(on_vertices(given, "desc-atlas_dseg"), theirs)
    assert "17Networks_3" in given.one("*_dseg.tsv").read_text()
    sampled = on_vertices(empty.run(*ATLAS_ONLY).ok(), "desc-atlas_dseg")
    assert np.mean(sampled[theirs > 0] == theirs[theirs > 0]) > 0.75


def test_our_own_labels_serve_as_an_atlas_on_their_mesh_alone(finished, empty):
    space, first = finished
    atlas = first.all("sub-*desc-mrf_dseg.*ii")[0]
    add_surface_run(empty, next(other for other in SIZES if other != space))
    empty.run("--atlas", atlas).refused(f"the atlas is on {space}")
    add_surface_run(empty, space)
    outcome = empty.run("--atlas", atlas, "--space", space, *ATLAS_ONLY).ok()
    np.testing.assert_array_equal(
        on_vertices(outcome, "desc-atlas_dseg"), on_vertices(first, "desc-mrf_dseg")
    )
    assert "SomMotA\t#" in outcome.one("*_dseg.tsv").read_text()

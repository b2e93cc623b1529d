"""The command on simulated and real runs, with language added on a known side."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

from bids_mrfparc.analyses.language import Language
from bids_mrfparc.derivatives.records import read_records
from bids_mrfparc.derivatives.summary import Certainty, Evidence
from bids_mrfparc.methods.glm import Events, responses
from bids_mrfparc.simulate.scans import slow_signals
from bids_mrfparc.spaces.mesh import Mesh
from tests.study import (
    N_VOLUMES,
    SPACE,
    Study,
    in_ras,
    patient,
    read,
    run,
    save,
    validator_errors,
    write,
)
from tests.surfaces import SIZES, add_surface_run, on_vertices

pytestmark = pytest.mark.slow

ONLY = ("--analyses", "language")
BROCA, WERNICKE = (50, 22, 12), (55, -42, 4)
LEFT, RIGHT = -1, 1


def near(points, side, sites=(BROCA, WERNICKE), mm=14):
    distances = [np.linalg.norm(points - np.multiply(s, [side, 1, 1]), axis=-1) for s in sites]
    return np.min(distances, axis=0) < mm


def voxels():
    grid = patient().template.grid
    return grid.coordinates().reshape(*grid.shape, 3)


def add_symmetric_run(study, name, run=0):
    """The simulator's networks are the atlas's, and so favour the left."""
    study.add_run(name, run=run)
    study.change_bold(lambda bold: np.minimum(bold, bold[::-1]), f"{name}*_bold.nii.gz")


def add_signal(study, pattern, percent, signal):
    """To the cortex alone: CompCor would find it in white matter, and remove it."""
    percent = percent * (patient().template.atlas > 0)
    study.change_bold(lambda bold: bold * (1 + percent[..., None] * signal / 100), pattern)


def spontaneous(n_volumes, tr=2.0):
    return slow_signals(np.random.default_rng(7), 1, n_volumes, tr)[0]


def sides(outcome):
    table = read(outcome.one("*_desc-language_laterality.tsv"))
    return table.set_index(["source", "region"])


def right_dominant(folder):
    """Stories drive the right side. Their control is as loud, and drives the left side too."""
    study, points = Study(folder), voxels()
    language = near(points, RIGHT) + 0.3 * near(points, LEFT)
    add_symmetric_run(study, "sub-01_task-rest")
    add_signal(study, "*rest*_bold.nii.gz", 2 * language, spontaneous(N_VOLUMES))
    add_symmetric_run(study, "sub-01_task-listen", run=1)
    onsets = np.arange(10.0, 300, 30)
    events = Events(onsets, np.full(10, 20.0), ("story", "reversed") * 5)
    table = pd.DataFrame({"onset": onsets, "duration": 20, "trial_type": events.condition})
    write(study.path("sub-01_task-listen_events.tsv", root=study.root), table)
    control, story = responses(events, 2.0 * np.arange(N_VOLUMES)).T
    add_signal(study, "*listen*_bold.nii.gz", 3.0 * near(points, LEFT), control + story)
    add_signal(
        study, "*listen*_bold.nii.gz", 2 * (language + near(points, 0, [(0, -88, 4)])), story
    )
    return study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = right_dominant(tmp_path_factory.mktemp("language"))
    study.run(*ONLY, report=True).ok()
    return study.run(level="group", report=True).ok()


def test_rest_and_a_task_against_its_control_find_the_right_side(finished):
    table = sides(finished)
    assert table.index.tolist() == [
        (source, region)
        for source in ("rest", "story", "combined")
        for region in ("frontal", "temporal", "all")
    ]
    assert set(table["side"]) == {"right"}
    assert (table["ci_low"] <= table["index"]).all() and (table["index"] <= table["ci_high"]).all()


def test_the_maps_follow_the_patient_and_leave_out_what_is_not_language(finished):
    points, cortex = voxels(), patient().template.atlas > 0
    rest, task, both = (
        in_ras(finished.one(f"sub-*{ending}.nii.gz"))
        for ending in ("language_probseg", "story_desc-task_statmap", "combined_probseg")
    )
    added, visual = near(points, RIGHT) & cortex, near(points, 0, [(0, -88, 4)]) & cortex
    assert rest[added].mean() > 0.7 and rest.max() <= 1
    assert np.median(task[added]) > 3 and np.median(task[visual]) > 3
    assert both[added].mean() > 0.9 and both[visual].max() < 0.1


def test_the_pages_and_tables_say_the_side_and_how_the_task_was_read(finished):
    page = finished.one("sub-01.html").read_text()
    assert "Side of language: Right" in page and "could not be drawn" not in page
    assert "&#39;story&#39; as language, against &#39;reversed&#39;" in page
    assert "wilke2006" in finished.one("CITATION.bib").read_text()
    group = read(finished.one("group_language.tsv"))
    assert group["index"].tolist() == sides(finished)["index"].tolist()
    assert "Side of language" in finished.one("group.html").read_text()
    (record,) = read_records(finished.out, "01", [Language()])
    (finding,), areas = Language().findings(record), Language().areas(record)
    assert finding.value == "Right"
    assert {each.evidence for each in (finding, *areas)} == {Evidence.TASK_AND_REST}
    assert validator_errors(finished.out, least_files=5) == []


def test_the_side_does_not_depend_on_the_atlas(finished, tmp_path):
    atlas = save(tmp_path / "motor.nii.gz", patient().template.atlas == 3)
    other = run(
        finished.out.with_name("bids"), tmp_path / "out", "participant", *ONLY, "--no-report",
        "--nprocs", 1, "--atlas", atlas,
    ).ok()  # fmt: skip
    assert sides(other)["index"].tolist() == pytest.approx(sides(finished)["index"], abs=0.03)


def test_a_lesion_that_silences_the_dominant_side_does_not_give_it_to_the_other(empty):
    points = voxels()
    add_symmetric_run(empty, "sub-01_task-rest")
    language = 0.2 * near(points, LEFT) + near(points, RIGHT)
    add_signal(empty, "*_bold.nii.gz", 2 * language, spontaneous(N_VOLUMES))
    empty.add_lesion(f"sub-01_space-{SPACE}_label-L_mask", near(points, LEFT, [BROCA], mm=8))
    outcome = empty.run(*ONLY).ok()
    row = sides(outcome).loc["rest", "all"]
    assert row["above_noise"] and row["ci_high"] < 0 and row["side"] == "uncertain"
    assert "lesion lies in or within 10 mm" in row["note"] and "left frontal" in row["note"]
    probability = in_ras(outcome.one("*language_probseg.nii.gz"))
    assert not probability[near(points, LEFT, [BROCA], mm=8)].any()


def test_a_surface_run_gives_a_side_and_a_map(empty):
    added = near(Mesh(SIZES["fsaverage5"]).coordinates(), RIGHT)
    signal = 3 * np.outer(added, spontaneous(100, 3.0))
    order = np.random.default_rng(0).permutation(len(added))  # It undoes the atlas's networks.
    add_surface_run(empty, "fsaverage5", change=lambda series: series[order] + signal)
    outcome = empty.run(*ONLY).ok()
    assert sides(outcome).loc[("rest", "all"), "side"] == "right"
    assert on_vertices(outcome, "label-language_probseg")[added].mean() > 0.7


def test_a_real_run_with_added_dominance_and_its_mirror_image_give_opposite_sides(
    real_data, tmp_path
):
    source = real_data / "real" / "derivatives" / "preproc" / "sub-forrest" / "func"
    study = Study(tmp_path)
    for label, flip in (("01", 1), ("02", -1)):
        for path in source.iterdir():
            copy = study.path(path.name.replace("forrest_task-oneback", f"{label}_task-rest"))
            copy.parent.mkdir(parents=True, exist_ok=True)
            if not path.name.endswith(".nii.gz"):
                shutil.copyfile(path, copy)
                continue
            image = nib.load(path)
            data = image.get_fdata(dtype=np.float32)
            if data.ndim == 4:
                points = apply_affine(image.affine, np.moveaxis(np.indices(data.shape[:3]), 0, -1))
                added = near(points, RIGHT)
                data[added] *= 1 + 0.008 * spontaneous(data.shape[3])
            made = nib.Nifti1Image(data, np.diag([flip, 1, 1, 1]) @ image.affine)
            made.header.set_zooms(image.header.get_zooms())
            made.to_filename(copy.with_suffix(""))
    outcome = study.run(*ONLY).ok()
    own, mirrored = (read(path) for path in outcome.all("*_laterality.tsv"))
    assert own["side"].iloc[-1] == "right" and mirrored["side"].iloc[-1] == "left"
    assert mirrored["index"].tolist() == pytest.approx(-own["index"], abs=0.05)


def test_events_that_are_a_block_off_do_not_give_the_other_side(empty):
    add_symmetric_run(empty, "sub-01_task-verbs")
    onsets, points = np.arange(10.0, 300, 40), voxels()
    blocks = responses(Events(onsets, np.full(8, 20.0), ("verb",) * 8), 2.0 * np.arange(N_VOLUMES))
    add_signal(empty, "*_bold.nii.gz", 3 * near(points, LEFT) - near(points, RIGHT), blocks[:, 0])

    def run_with(onsets):
        table = pd.DataFrame({"onset": onsets, "duration": 20, "trial_type": "verb"})
        write(empty.path("sub-01_task-verbs_events.tsv", root=empty.root), table)
        return empty.run(*ONLY).ok()

    right_times = run_with(onsets)
    assert sides(right_times).loc["verb", "all"]["side"] == "left"
    (record,) = read_records(empty.out, "01", [Language()])
    certainties = {area.hemisphere: area.certainty for area in Language().areas(record)}
    assert certainties == {"left": Certainty.HIGH, "right": Certainty.MODERATE}

    late = run_with(onsets + 20)
    assert sides(late).loc["verb", "all"]["index"] < -0.5
    assert set(sides(late).loc["verb"]["side"]) == {"uncertain"} and "a block off" in late.log

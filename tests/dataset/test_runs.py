import gzip
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_mrfparc.dataset.confounds import MOTION
from tests.study import SPACE, Study, messages, scan, write
from tests.surfaces import gifti_bytes

LISTINGS = {
    # The participant, and the space that must be chosen.
    "v1.5.1_ds002799": ("292", "MNI152NLin2009cAsym"),
    "v21.0.2_ds000114": ("01", "MNI152NLin2009cAsym"),
    "v23.2.3_ds005": ("01", "fsaverage5"),
    "v23.2.3_ds210": ("02", "MNI152NLin2009cAsym"),
    "v24.1.1_ds005": ("01", "fsaverage5"),
    "v24.1.1_ds210": ("02", "MNI152NLin2009cAsym"),
    "v25.2.5_ds005": ("01", "fsaverage5"),
    "v25.2.5_ds210": ("02", "MNI152NLin2009cAsym"),
}


def set_header_tr(study, tr, job="sec"):
    image = nib.load(path := study.one("*_bold.nii.gz"))
    image.header["pixdim"][4] = tr
    image.header.set_xyzt_units("mm", job)
    nib.Nifti1Image(scan().bold, None, image.header).to_filename(path)


@pytest.mark.parametrize("tr", [0, 1, 2000])
def test_the_sidecars_tr_wins_with_a_warning(study, tr):
    set_header_tr(study, tr)
    assert study.job().runs[0].tr == 2
    assert "The sidecar's was used" in messages(study.plan())


def test_the_tr_is_inherited_from_the_raw_dataset(study):
    study.one("*_bold.json").unlink()
    write(study.root / "task-rest_bold.json", {"RepetitionTime": 2.5})
    assert study.job().runs[0].tr == 2.5


@pytest.mark.parametrize(
    ("tr", "job", "expected"), [(2500, "msec", 2.5), (2000, "sec", None), (0, "sec", None)]
)
def test_without_a_sidecar_only_a_plausible_header_counts(study, tr, job, expected):
    study.one("*_bold.json").unlink()
    set_header_tr(study, tr, job)
    if expected:
        assert study.job().runs[0].tr == expected
    else:
        study.run().refused("cannot be trusted", 'Add "RepetitionTime"')


def test_a_tr_in_milliseconds_is_refused(study):
    path = write(study.one("*_bold.json"), {"RepetitionTime": 2000})
    study.run().refused("not milliseconds", path)


def test_companions_are_matched_by_entities(empty):
    names = [
        f"sub-01_ses-a_task-rest_acq-{acq}_dir-{d}_part-mag"
        for acq in ("mb", "mb2")
        for d in ("AP", "PA")
    ]
    for name in names:
        empty.add_run(name, space=f"{SPACE}_res-2")
    empty.add_run(names[0].replace("mag", "phase"), space=f"{SPACE}_res-2")
    runs = empty.job().runs
    assert len(runs) == 4
    for run in runs:
        stem = run.bold.path.name.partition("_space")[0]
        assert stem in names
        assert run.confounds_file.path.name.startswith(f"{stem}_desc")
        assert run.brain_mask.path.name.startswith(f"{stem}_space")


@pytest.mark.parametrize("space", ["MNIPediatricAsym_cohort-2", "MNIPediatricAsym+2"])
def test_both_spellings_of_a_cohort_are_one_space(empty, space):
    empty.add_run(space=space)
    job = empty.job("--space", "MNIPediatricAsym:cohort-2")
    assert job.names.source["space"] == "MNIPediatricAsym+2"
    assert job.runs[0].brain_mask


def test_one_of_several_spaces_and_resolutions_is_picked(empty):
    for space in (
        "MNI152NLin2009cAsym_res-2",
        f"{SPACE}_res-1",
        f"{SPACE}_res-2",
        f"{SPACE}_res-native",
        "T1w",
    ):
        empty.add_run(space=space)
    (run,) = empty.job().runs
    assert run.bold.pick("space", "res") == {"space": SPACE, "res": "2"}
    assert run.brain_mask.get("res") == "2"
    assert (
        empty.job("--space", "MNI152NLin2009cAsym").runs[0].bold.get("space")
        == "MNI152NLin2009cAsym"
    )


def test_no_supported_space_lists_what_was_found(empty):
    empty.add_run(space="T1w")
    empty.run().refused("space-T1w_desc-preproc_bold.nii.gz", f"--output-spaces {SPACE}")


def test_minimal_output_is_refused(empty):
    write(empty.path("sub-01_task-rest_desc-hmc_boldref.nii.gz"), "")
    empty.run().refused("`--level minimal`", "--level full")


def test_events_are_inherited_from_the_root(empty):
    empty.add_run("sub-01_task-motor_run-1", task_percent=1.5)
    empty.one("*_events.tsv").rename(empty.root / "task-motor_events.tsv")
    assert empty.job().runs[0].events.conditions == ["finger", "foot", "tongue"]


def test_selection_flags_and_the_filter_file(empty, tmp_path):
    for name in (
        "ses-a_task-rest_run-01",
        "ses-a_task-rest_run-02",
        "ses-b_task-rest",
        "ses-b_task-story",
    ):
        empty.add_run(f"sub-01_{name}")

    def chosen(*flags):
        return [[run.name[7:] for run in job.runs] for job in empty.plan(*flags).jobs["networks"]]

    assert chosen() == [["ses-a_task-rest_run-01", "ses-a_task-rest_run-02"], ["ses-b_task-rest"]]
    assert chosen("--session-id", "ses-a", "--per_run") == [
        ["ses-a_task-rest_run-01"],
        ["ses-a_task-rest_run-02"],
    ]
    assert chosen("-t", "story") == [["ses-b_task-story"]]
    assert chosen("--bids-filter-file", write(tmp_path / "f.json", {"bold": {"run": 2}})) == [
        ["ses-a_task-rest_run-02"]
    ]
    empty.run("--bids-filter-file", write(tmp_path / "f.json", {"bold": {"rum": 2}})).refused(
        "'rum'", code=2
    )
    empty.run("-t", "nothing").refused("tasks: rest, story", code=2)


def test_derivatives_may_be_the_dataset_or_lie_elsewhere(study, tmp_path):
    elsewhere = study.preproc.rename(tmp_path / "elsewhere")
    assert (
        study.job("-d", f"prep={elsewhere}").runs[0].bold.uri.startswith("bids:prep:sub-01/func/")
    )
    raw, study.root = study.root, elsewhere
    assert study.job("-d", raw).anatomy.lesion.mask


def test_odd_paths_labels_stray_files_and_links_change_nothing(tmp_path, clean):
    study = Study(tmp_path / "étude sub-99_ses-x" / "task-foo_run-3").add_patient("a+b")
    for folder in (study.root, study.one("*_bold.nii.gz").parent):
        for name in (
            ".DS_Store",
            "Thumbs.db",
            f"._sub-a+b_task-rest_space-{SPACE}_desc-preproc_bold.nii.gz",
        ):
            (folder / name).write_bytes(b"\0junk")
    for path in (study.one("sub*_bold.nii.gz"), study.preproc / "sub-a+b"):
        path.symlink_to(path.rename(tmp_path / f"stored{len(path.name)}"))
    outcome = study.run("--participant-label", "sub-a+b").ok()
    np.testing.assert_array_equal(outcome.labels(prefix="sub-a+b_task-rest_"), clean.labels())


@pytest.mark.parametrize("listing", LISTINGS)
def test_fmriprep_listings_give_the_right_runs_and_companions(empty, real_data, listing):
    participant, space = LISTINGS[listing]
    lines = (real_data / "samples" / "listings" / f"{listing}_outputs.txt").read_text().split()
    names = [
        line.removeprefix("derivatives/fmriprep/")
        for line in lines
        if "." in line.rpartition("/")[2]
    ]
    bold = nib.Nifti1Image(np.ones((2, 2, 2, 160), np.int16), np.eye(4))
    contents = {
        r"_bold\.nii\.gz": gzip.compress(bold.to_bytes()),
        r"\.nii\.gz": gzip.compress(bold.slicer[..., 0].to_bytes()),
        r"hemi-L.*func\.gii": gifti_bytes(np.ones((10_242, 1), np.float32), "Left").replace(
            b'Arrays="1"', b'Arrays="160"'
        ),
        r"hemi-R.*func\.gii": gifti_bytes(np.ones((10_242, 1), np.float32), "Right").replace(
            b'Arrays="1"', b'Arrays="160"'
        ),
        r"\.json": b'{"RepetitionTime": 2}',
        r"confounds.*\.tsv": pd.DataFrame(0, range(160), MOTION)
        .to_csv(sep="\t", index=False)
        .encode(),
    }
    shutil.rmtree(empty.preproc)
    for name in names:
        (path := empty.preproc / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            next((data for end, data in contents.items() if re.search(f"{end}$", name)), b"")
        )

    plan = empty.plan("--per-run", sub=participant)
    assert not plan.faults
    runs = [run for job in plan.jobs["networks"] for run in job.runs]
    expected = [
        n
        for n in names
        if re.search(
            rf"sub-{participant}_.*({space}(_res-2)?_desc-preproc|L_space-{space})_bold.(nii|func)",
            n,
        )
    ]
    resting = {name.split("/")[1] for name in expected if "task-rest" in name}
    expected = [
        name for name in expected if "task-rest" in name or name.split("/")[1] not in resting
    ]
    assert sorted(str(run.bold.path.relative_to(empty.preproc)) for run in runs) == sorted(expected)
    for run in runs:
        assert run.confounds_file.path.name.startswith(f"{run.name}_desc-confounds")
        if space.startswith("MNI"):
            assert run.brain_mask.path.name == run.bold.path.name.replace(
                "preproc_bold", "brain_mask"
            )

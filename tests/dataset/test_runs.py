import re
from pathlib import Path

import numpy as np
import pytest

from bids_mrfparc.dataset.index import Index, find_datasets
from bids_mrfparc.dataset.raw import find_raw_runs
from bids_mrfparc.dataset.runs import is_rest
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.settings import Selection
from tests.study import SPACE, Study, messages, read, save, scan, write


@pytest.mark.slow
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


@pytest.mark.slow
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
    empty.run().refused(
        "space-T1w_desc-preproc_bold.nii.gz", f"from-T1w_to-{SPACE}", f"--output-spaces {SPACE}"
    )


def test_minimal_output_is_refused(empty):
    write(empty.path("sub-01_task-rest_desc-hmc_boldref.nii.gz"), "")
    empty.run().refused("`--level minimal`", "--level full")


def test_output_of_fmriprep_1_1_is_called_too_old(empty):
    stem = "sub-01_task-rest_bold"
    for ending in ("confounds.tsv", "space-MNI152NLin2009cAsym_brainmask.nii.gz"):
        write(empty.path(f"{stem}_{ending}"), "")
    series = write(empty.path(f"{stem}_space-MNI152NLin2009cAsym_preproc.nii.gz"), "")
    empty.run().refused("fMRIPrep 1.1 or older, which is too old", series)


RESTING = """rest Rest REST restingstate RestingState rest1 restEO resteyesclosed restAP restA
prerest restpostop rs rsfMRI rsfmri2 eyesopenrest"""
TASKS = """RSVPLanguage rsvp RSA rs2back RESTRAINT restore forrest interest restMotor
RestVsTapping motor colors"""


@pytest.mark.parametrize("task", RESTING.split())
def test_a_resting_task_is_known_by_its_name(task):
    assert is_rest(File.parse(Path(f"task-{task}_bold.nii")))


@pytest.mark.parametrize("task", TASKS.split())
def test_a_name_that_only_contains_rest_or_rs_is_a_task(task):
    assert not is_rest(File.parse(Path(f"task-{task}_bold.nii")))


def test_a_language_task_is_not_joined_to_the_resting_run(study):
    study.add_run("sub-01_task-RSVPLanguage")
    assert [run.task for run in study.job("--analyses", "networks").runs] == ["rest"]


def cut_short(study, name, n_volumes):
    study.change_bold(lambda bold: bold[..., :n_volumes], f"{name}_space*_bold.nii.gz")
    write(path := study.one(f"{name}_desc-confounds*.tsv"), read(path)[:n_volumes])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "n_volumes", "reason"),
    [
        ("rest", 1, "has only 1 volume"),
        ("rest", 4, "has only 4 volumes"),
        ("motor", 4, "has only 4 volumes"),
        ("rest", 25, "50 s leave no degree of freedom"),
    ],
)
def test_an_aborted_run_is_skipped_and_the_good_one_used(empty, task, n_volumes, reason):
    empty.add_run(aborted := f"sub-01_task-{task}_run-1", task_percent=1.5)
    cut_short(empty, aborted, n_volumes)
    assert not empty.plan("--analyses", "networks").jobs
    empty.add_run("sub-01_task-rest_run-2")
    assert [run.name for run in empty.job().runs] == ["sub-01_task-rest_run-2"]
    assert re.search(f"Skipped {aborted}: .*{reason}", messages(empty.plan()))


def test_an_aborted_run_alone_is_refused(study):
    cut_short(study, "sub-01_task-rest", 4)
    study.run().refused("no run is left", "_bold.nii.gz has only 4 volumes")


def test_an_aborted_raw_run_is_not_preprocessed(empty):
    write(empty.root / "task-rest_bold.json", {"RepetitionTime": 2})
    for run, n_volumes in ((1, 4), (2, 30)):
        path = empty.path(f"sub-01_task-rest_run-{run}_bold.nii.gz", root=empty.root)
        save(path, np.ones((9, 9, 9, n_volumes), np.int16))
    with collect_notes() as notes:
        runs = find_raw_runs(Index(find_datasets(empty.root), "01"), Selection(), "bold")
    assert [run.get("run") for run in runs] == ["2"]
    assert "only 4 volumes" in notes[0].text


def test_a_runs_number_may_be_padded_differently(empty):
    empty.add_run("sub-01_task-motor_run-1", task_percent=1.5)
    events = empty.one("*_events.tsv")
    events = events.rename(events.with_name("sub-01_task-motor_run-01_events.tsv"))
    write(events.with_name("sub-01_task-motor_run-10_events.tsv"), "onset\tduration\n1\t2\n")
    write(events.with_name("sub-01_task-motor_run-01_bold.json"), {"RepetitionTime": 2.5})
    save(events.with_name("sub-01_task-motor_run-01_bold.nii.gz"), scan().bold[:2, :2, :2])
    empty.one("*preproc_bold.json").unlink()
    (run,) = empty.job().runs
    assert (run.events_file.path, run.tr) == (events, 2.5)
    assert "Skipped" not in messages(empty.plan())


def test_a_run_never_takes_the_confounds_of_one_with_fewer_entities(study):
    study.add_run("sub-01_task-rest_acq-mb")
    study.one("*acq-mb_desc-confounds*.tsv").unlink()
    tables = {run.bold.get("acq"): run.confounds_file for run in study.job().runs}
    assert tables["mb"] is None
    assert tables[None].path.name == "sub-01_task-rest_desc-confounds_timeseries.tsv"


@pytest.mark.slow
def test_the_combined_echoes_are_used_and_else_the_second(empty):
    for echo in "123":
        empty.add_run(f"sub-01_task-rest_echo-{echo}")
    (run,) = empty.job().runs
    assert (run.bold.get("echo"), run.confounds_file.get("echo")) == ("2", "2")
    assert "no combined series" in messages(empty.plan())
    empty.add_run("sub-01_task-rest")
    (run,) = empty.job().runs
    assert (run.bold.get("echo"), run.confounds_file.get("echo")) == (None, None)


def test_events_are_inherited_from_the_root(empty):
    empty.add_run("sub-01_task-motor_run-1", task_percent=1.5)
    empty.one("*_events.tsv").rename(empty.root / "task-motor_events.tsv")
    assert empty.job().runs[0].events.conditions == ["finger", "foot", "tongue"]


@pytest.mark.slow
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


@pytest.mark.slow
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

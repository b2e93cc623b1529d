import os
import pty
import subprocess
from contextlib import suppress

import pytest

from tests.study import ATLAS_ONLY, BIN, SPACE, read, run, write


@pytest.mark.slow
def test_an_unknown_participant_lists_the_choices(study):
    study.add_patient("02").run("--participant-label", "3").refused(
        "no participant 3", "01, 02", code=2
    )


def test_the_output_may_not_be_an_input(study):
    for folder in (study.root, study.preproc):
        before = sorted(study.root.rglob("*"))
        outcome = run(study.root, folder, "participant")
        assert outcome.code == 2
        assert "derivatives/mrfparc" in outcome.log
        assert sorted(study.root.rglob("*")) == before


@pytest.mark.slow
def test_results_inside_the_dataset_are_not_taken_for_input(study):
    inside = study.root / "derivatives" / "mrfparc"
    study.run("--lesion-dilate", 6, *ATLAS_ONLY, out=inside).ok()
    assert study.job().anatomy.lesion.mask.file.root == study.root


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--beta", "nan"],
        ["--bandpass", 0.1, 0.01],
        ["--neighbors", 7],
        ["--mem", "lots"],
        ["--reports-only"],
    ],
)
def test_a_wrong_option_is_a_usage_error(study, flags):
    study.run(*flags).refused(flags[0], code=2)


@pytest.mark.slow
def test_habitual_flags_and_underscores_are_accepted(study):
    flags = (
        "--notrack",
        "--skip_bids_validation",
        "--participant_label",
        "01",
        "--n_cpus",
        2,
        "--mem-mb",
        4000,
    )
    assert "1 of 1 participant ready" in study.run(*flags, "--dry-run").ok().log


@pytest.mark.slow
def test_a_dry_run_lists_what_would_be_used_and_writes_nothing(empty):
    empty.add_patient(motor=1.5).add_run(space="MNI152NLin2009cAsym")
    log = empty.run("--dry-run").ok().log
    for pattern in (
        f"*rest*{SPACE}*bold.nii.gz",
        "*rest*confounds*.tsv",
        "*_events.tsv",
        "*label-L_mask.nii.gz",
    ):
        assert str(empty.one(pattern)) in log
    assert "Skipped sub-01_task-rest_space-MNI152NLin2009cAsym" in log
    assert not empty.out.exists()


@pytest.mark.slow
def test_a_dry_run_lists_every_fault(study):
    study.add_run("sub-01_task-rest_run-2")
    write(study.one("*run-2*_bold.json"), "{")
    write(table := study.one("*rest_desc-confounds*.tsv"), read(table)[1:])
    write(study.one("*label-L_mask.nii.gz"), "not an image")
    log = study.run("--dry-run").refused("not valid", "159 rows", "NIfTI header").log
    assert log.count("fault:") == 3


@pytest.mark.slow
def test_the_graph_is_written(study):
    graph = study.run("--write-graph", "--dry-run").ok().one("sub-01_graph.dot").read_text()
    assert all(step in graph for step in ("lesion_", "denoise_", "mrf_", "->"))


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_log_plain_lines(study, clean):
    assert "\x1b" not in clean.log
    assert "sub-01: done" in clean.log
    ours, theirs = pty.openpty()
    command = [BIN / "bids-mrfparc", study.root, study.out, "participant", "--no-report"]
    with subprocess.Popen(
        [*command, *ATLAS_ONLY], stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as job:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert job.returncode == 0
    assert "━" in shown.decode()

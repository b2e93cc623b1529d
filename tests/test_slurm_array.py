import os
import re
import subprocess
from pathlib import Path

import pytest

from bids_mrfparc.cli import resources
from tests.study import write

SCRIPT = Path(__file__).parents[1] / "examples" / "slurm_array.sh"


def test_names_stay_text_in_a_job(tmp_path):
    label, option = "sub-$(touch ran)<script>", "a b; touch ran"
    write(tmp_path / "bids-mrfparc", '#!/bin/sh\nprintf "%s\\n" "$@"\n').chmod(0o755)
    listed = write(tmp_path / "participants", f"sub-01\n{label}\n")
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": "1"}
    command = ["bash", SCRIPT, "--job", "participant", listed, "in", "out", "--atlas", option]
    printed = subprocess.check_output(command, env=variables, cwd=tmp_path, text=True)
    assert printed.splitlines()[4:7] == [option, "--participant-label", label]
    assert not (tmp_path / "ran").exists()


def test_a_job_in_the_image_gets_its_limits_and_a_temporary_folder_that_is_removed(tmp_path):
    write(tmp_path / "apptainer", '#!/bin/sh\nprintf "%s\\n" "$@"\nexit 3\n').chmod(0o755)
    limits = dict.fromkeys(re.findall(r"SLURM_\w+", Path(resources.__file__).read_text()), "2")
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    variables |= {"MRFPARC_IMAGE": "app.sif", **limits}
    command = ["bash", SCRIPT, "--job", "group", "none", "in", "out"]
    job = subprocess.run(command, env=variables, capture_output=True, text=True)
    words = job.stdout.splitlines()
    assert job.returncode == 3
    assert {word for word in words if "SLURM" in word} == {f"{name}=2" for name in limits}
    scratch = Path(words[words.index("--workdir") + 1])
    assert scratch.parent == tmp_path
    assert not scratch.exists()


@pytest.mark.parametrize(
    ("image", "out", "words"), [("typo.sif", "out", "does not exist"), ("app.sif", "a,b", "comma")]
)
def test_what_would_fail_every_task_is_refused_before_submitting(tmp_path, image, out, words):
    write(tmp_path / "app.sif", "")
    variables = {"PATH": os.environ["PATH"], "MRFPARC_IMAGE": image}
    command = ["bash", SCRIPT, ".", out]
    job = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
    assert job.returncode == 2
    assert words in job.stderr

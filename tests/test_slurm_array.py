import os
import subprocess
from pathlib import Path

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

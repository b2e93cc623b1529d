import errno
import gzip
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from bids_mrfparc.analyses.networks import steps as networks
from tests.study import BIN, read

pytestmark = pytest.mark.slow


def start(study, *flags, **options):
    command = [
        BIN / "bids-mrfparc",
        study.root,
        study.out,
        "participant",
        "--no-report",
        *map(str, flags),
    ]
    return subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def wait_for(job, words):
    for line in job.stderr:
        if words in line:
            return
    pytest.fail(f"the job ended before it logged {words!r}")


def visible(folder):
    """The content of every file that bears a final name."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".tmp-" not in str(path))
    files = (path for path in files if not path.name.startswith("crash-"))
    return {path: path.read_bytes() for path in files}


def assert_whole(folder):
    for path, content in visible(folder).items():
        if path.suffix == ".gz":
            assert gzip.decompress(content)
        elif path.suffix == ".json":
            assert json.loads(content)
        elif path.suffix == ".tsv":
            assert content.endswith(b"\n")
            assert len(read(path)) >= (17 if "_atlas-" in path.name else 1)


def test_eight_jobs_share_one_output_and_one_work_folder(study, clean, tmp_path):
    labels = ["01", "01", "02", "03", "04", "05", "06", "07"]
    for label in labels[2:]:
        study.add_patient(label)
    jobs = [
        start(study, "--participant-label", label, "-w", tmp_path / "work", "--nprocs", 1)
        for label in labels
    ]
    logs = [job.communicate()[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0] * 8, logs
    outcome = study.run(level="group").ok()
    assert "Group tables of 7 participants" in outcome.log
    for label in labels:
        np.testing.assert_array_equal(
            outcome.labels("softmrf", f"sub-{label}"), clean.labels("softmrf")
        )
    assert not outcome.all(".tmp*")


@pytest.mark.parametrize("step", ["read", "denoise", "softmrf", "write"])
def test_after_a_kill_the_same_command_finishes_the_job(study, clean, tmp_path, step):
    flags = "-w", tmp_path / "work", "-v"
    with start(study, *flags, env=os.environ | {"TMPDIR": str(tmp_path)}) as job:
        wait_for(job, f"running {step}")
        time.sleep(random.Random(step).uniform(0, 0.15))
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
    assert_whole(study.out)
    outcome = study.run(*flags).ok()
    for path in clean.all("*.nii.gz"):
        assert outcome.one(path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("moves", [0, 1, 12])
def test_a_kill_while_results_are_replaced_never_passes_for_finished(study, monkeypatch, moves):
    before = visible(study.run().ok().out)
    replace, count = Path.replace, iter(range(moves, -99, -1))

    def replace_or_die(source, target):
        if "/sub-01/" in str(target) and ".tmp-" not in str(target) and next(count) == 0:
            os.kill(os.getpid(), signal.SIGKILL)  # This runs in a worker.
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_or_die)
        killed = study.run("--beta", -2, "--methods", "mrf", "softmrf")
    assert killed.code == 1
    assert "worker process was killed" in killed.log
    assert_whole(study.out)
    if moves:
        assert "sub-01 is left out: a job was stopped" in study.run(level="group").log
    else:
        assert visible(study.out) == before
    outcome = study.run("--beta", -2, "--methods", "mrf").ok()
    assert not outcome.all("*desc-liu*") + outcome.all("*desc-softmrf*") + outcome.all(".tmp*")
    study.run(level="group").ok()


@pytest.mark.parametrize("writes", [0, 10, 30])
def test_a_full_disk_costs_no_earlier_result(study, monkeypatch, writes):
    before = visible(study.run().ok().out)
    fsync, count = os.fsync, iter(range(writes, -999, -1))

    def full(descriptor):
        if next(count) <= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    outcome = study.run("--beta", -2)
    assert outcome.code == 1
    assert "No space left on device" in outcome.log
    assert "Traceback" not in outcome.log
    assert visible(study.out) == before
    assert not outcome.all(".tmp*")


def test_a_worker_that_the_system_kills_ends_in_an_error(study, monkeypatch):
    monkeypatch.setattr(networks, "parcellate", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    study.run("--nprocs", 2).refused("worker process was killed", "memory")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_to_the_job_stops_its_workers(study, tmp_path, number):
    (scratch := tmp_path / "scratch").mkdir()

    def heed_ctrl_c():  # A shell makes background jobs ignore it.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with start(
        study,
        "-v",
        "--nprocs",
        2,
        env=os.environ | {"TMPDIR": str(scratch)},
        preexec_fn=heed_ctrl_c,
    ) as job:
        wait_for(job, "running read")
        job.send_signal(number)
        log = job.communicate(timeout=60)[
            1
        ]  # The workers hold the pipe too, so this waits for them.
    assert "Traceback" not in log
    assert not list(study.out.glob("sub-*"))
    if number != signal.SIGKILL:
        assert job.returncode == 128 + number
        assert not list(scratch.iterdir())


def test_an_unknown_user_without_a_home_can_run(study):
    unknown = (
        "import pwd, sys; pwd.getpwuid = {}.__getitem__; from bids_mrfparc.cli.main import main; "
        "sys.exit(main())"
    )
    command = [sys.executable, "-c", unknown, study.root, study.out, "participant", "--no-report"]
    done = subprocess.run(
        command,
        env={"PYTHONPATH": os.environ.get("PYTHONPATH", "")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_run_tries_no_connection_and_needs_no_home(empty, tmp_path):
    empty.add_run("sub-01_task-motor", "MNI152NLin2009cAsym", task_percent=1.5)
    (home := tmp_path / "home").mkdir()
    watched = (
        "import os, sys\n"
        "sys.addaudithook(lambda event, _: event in ('socket.connect', "
        "'socket.getaddrinfo') and os._exit(99))\n"
        "from bids_mrfparc.cli.main import main\n"
        "sys.exit(main())"
    )
    variables = {"HOME": str(home), "PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    command = [
        sys.executable,
        "-c",
        watched,
        empty.root,
        empty.out,
        "participant",
        "--methods",
        "atlas",
    ]
    done = subprocess.run(command, env=variables, cwd=home, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (empty.out / "sub-01.html").exists()
    assert not list(home.iterdir())

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

from bids_mrfparc.analyses.networks import steps as networks
from bids_mrfparc.group import workflow as group
from bids_mrfparc.reports import participant as pages
from bids_mrfparc.reports.summary import files as summaries
from tests.killing import Job, Kill, break_flock, differences, faults, small_disk, snapshot
from tests.study import SPACE, Study, read

pytestmark = pytest.mark.slow

LEAN = ["--analyses", "networks", "--lag-correction", "never", "--nprocs", 1]
OLD = [*LEAN, "--no-report", "--methods", "atlas", "liu", "mrf"]
NEW = [*LEAN, "--no-report", "--methods", "mrf", "--beta", -2]


class Folders:
    """A dataset of two tiny patients, and the folders of the jobs that run on it."""

    def __init__(self, bids, root):
        self.bids, self.out, self.work, self.tmp = bids, root / "out", root / "work", root / "tmp"

    def job(self, *flags, level="participant", label="01", **options):
        labels = ["--participant-label", label] if label else []
        return Job([self.bids, self.out, level, *labels, *flags], self.tmp, **options)

    def copy(self, other):
        shutil.copytree(other.out, self.out, dirs_exist_ok=True)
        return snapshot(self.out)

    def assert_same_as(self, other):
        assert not differences(snapshot(self.out), snapshot(other.out))
        assert not list(self.tmp.iterdir())
        assert not list(self.work.rglob(".tmp-*"))


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("tiny"))
    for label in ("01", "02"):
        study.add_run(f"sub-{label}_task-rest", voxel_mm=10.0)
        study.add_lesion(f"sub-{label}_space-{SPACE}_label-L_mask")
    return study.root


@pytest.fixture(scope="module")
def old(bids, tmp_path_factory):
    folders = Folders(bids, tmp_path_factory.mktemp("old"))
    folders.job(*OLD).ok()
    return folders


@pytest.fixture(scope="module")
def new(bids, tmp_path_factory):
    folders = Folders(bids, tmp_path_factory.mktemp("new"))
    folders.job(*NEW).ok()
    return folders


@pytest.fixture
def here(bids, tmp_path):
    return Folders(bids, tmp_path)


def assert_survives(here, kills, versions, *flags, **options):
    before = snapshot(here.out)
    for kill in kills:
        job = here.job(*flags, kill=kill, **options).wait()
        assert job.killed, (kill, job.log)
        assert "Traceback" not in job.log
        assert not faults(here.out, versions, before), kill


def test_kills_while_other_settings_replace_a_result_lose_nothing(here, old, new):
    versions = [here.copy(old), snapshot(new.out)]
    kills = [Kill("job", "work", 20), Kill("parent", "work", 40), Kill("sigterm", "staged", 14)]
    assert_survives(here, kills, versions, *NEW, "-w", here.work)
    assert not [name for name in differences(snapshot(here.out), versions[0]) if name[0] != "."]

    kills = [Kill("worker", "final", 1), Kill("job", "final", 12), Kill("job", "final", 28)]
    assert_survives(here, kills, versions, *NEW, "-w", here.work)
    assert "sub-01 is left out: a job was stopped" in here.job(level="group").wait().log
    assert "a job was stopped" in here.job("--reports-only").wait().log
    here.job(*NEW, "-w", here.work).ok()
    here.assert_same_as(new)


def test_a_rerun_clears_what_a_killed_job_left_even_without_locks(here, new):
    prepare = partial(break_flock, "ENOLCK", spared=here.tmp, expiry_s=1)
    versions = [snapshot(new.out)]
    assert_survives(here, [Kill("job", "staged", 22)], versions, *NEW, prepare=prepare)
    assert list(here.tmp.rglob("result.pickle"))
    assert list(here.out.glob(".tmp-sub-01*/sub-01"))
    here.job(*NEW, prepare=prepare).ok()
    here.assert_same_as(new)


@pytest.mark.parametrize("level", ["participant", "group"])
def test_kills_while_pages_and_group_tables_are_replaced_lose_nothing(here, new, level):
    flags = LEAN if level == "group" else [*LEAN, "--reports-only"]
    here.copy(new)
    here.job(*flags, level=level).ok()
    clean = snapshot(here.out)
    pages = sum(name.endswith((".png", ".pdf", ".html")) for name in clean)
    assert_survives(here, [Kill("job", "final", pages + 3)], [clean], *flags, level=level)
    assert not list(here.out.glob("group.html" if level == "group" else "sub-01.html"))
    if level == "group":
        assert "a job was stopped" in here.job("--reports-only", level=level).wait().log
    here.job(*flags, level=level).ok()
    assert not differences(snapshot(here.out), clean)


def test_the_check_after_a_kill_sees_half_a_file_a_mixture_and_a_loss(here, old, new):
    versions = [here.copy(old), snapshot(new.out)]
    (image,), (other,) = (each.out.rglob("*desc-mrf_dseg.nii.gz") for each in (here, new))
    image.write_bytes(other.read_bytes()[:99])
    assert "in no clean run" in faults(here.out, versions)[0]
    image.write_bytes(other.read_bytes())
    assert faults(here.out, versions) == ["sub-01 has files of two runs"]
    image.unlink()
    assert "lacks" in faults(here.out, versions)[0]


@pytest.mark.parametrize(("flock", "shared_work"), [("local", False), ("ENOSYS", True)])
def test_jobs_share_folders_that_have_no_locks(here, old, new, flock, shared_work):
    versions = [here.copy(old), snapshot(new.out)]
    work = ["-w", here.work] if shared_work else []
    job = partial(here.job, prepare=partial(break_flock, flock))
    jobs = [job(*NEW, *work), job(*OLD, *work), job(*NEW, *work, label="02")]
    beside = job("--no-report", *work, level="group").wait()
    assert beside.code == 0 or "job" in beside.log, beside.log
    for each in jobs:
        each.ok()
    assert not [fault for fault in faults(here.out, versions) if fault.startswith("sub-01")]
    job("--no-report", level="group", label=None).ok()
    assert read(here.out / "group" / "group_networks.tsv")["participant_id"].nunique() == 2
    assert not [*here.out.rglob(".tmp-*"), *here.work.rglob(".tmp-*")]


def test_the_group_level_refuses_results_that_changed_while_it_read_them(here, old, new):
    def replace_first():
        def methods_text(*_, **__):
            here.copy(new)
            return ""

        group.methods_text = methods_text

    here.copy(old)
    job = here.job("--no-report", level="group", prepare=replace_first).wait()
    assert job.code == 1
    assert "another job replaced a result" in job.log
    assert not (here.out / "group").exists()


def assert_tells_of_no_room(job, folder):
    assert job.wait().code == 1, job.log
    assert "the disk or the quota is full" in job.log
    assert str(folder) in job.log
    assert "Traceback" not in job.log


@pytest.mark.parametrize("disk", ["out", "work", "tmp"])
def test_a_full_disk_is_named_and_costs_no_earlier_result(here, old, new, disk):
    folder, flags = getattr(here, disk), [*NEW] if disk == "tmp" else [*NEW, "-w", here.work]
    with small_disk(folder) as leave:
        before = here.copy(old)
        for free in (0, 40_000):
            leave(free)
            assert_tells_of_no_room(here.job(*flags), folder)
            assert differences(snapshot(here.out), before) == []
        leave(2**28)
        here.job(*flags).ok()
        here.assert_same_as(new)


def test_a_limit_on_the_size_of_files_is_told_as_a_full_disk(here, old):
    before = here.copy(old)
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (100_000, 100_000))
    assert_tells_of_no_room(here.job(*NEW, prepare=limit), here.tmp)
    assert differences(snapshot(here.out), before) == []


def test_a_summary_that_finds_no_room_fails_the_report(here, new):
    def no_room():
        summaries.atomic = lambda _: open("/dev/full", "wb")  # noqa: SIM115, PTH123

    before = here.copy(new)
    job = here.job("--reports-only", "--nprocs", 1, prepare=no_room)
    assert_tells_of_no_room(job, "")
    assert snapshot(here.out) == before


def test_a_worker_that_the_system_kills_ends_in_an_error(here):
    def kill_worker():
        networks.parcellate = lambda *_: os.kill(os.getpid(), signal.SIGKILL)

    job = here.job(*NEW, "--nprocs", 2, prepare=kill_worker).wait()
    assert job.code == 1
    assert "worker process was killed" in job.log
    assert "memory" in job.log


def kill_self(_):
    os.kill(os.getpid(), signal.SIGKILL)


def kill_parent(_):
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(20)
    print("still drawing", flush=True)
    kill_self(_)


@pytest.mark.parametrize("flags", [["--reports-only"], [*LEAN, "--methods", "atlas"]])
@pytest.mark.parametrize("victim", [kill_self, kill_parent])
def test_a_kill_among_the_processes_that_draw_ends_them_all(here, new, flags, victim):
    def prepare():
        pages._sections = victim

    here.copy(new)
    job = here.job(*flags, "--nprocs", 2, "--mem", "4G", prepare=prepare).wait()
    assert "still drawing" not in job.log
    assert "Traceback" not in job.log
    if job.code != -signal.SIGKILL:
        assert job.code == 1
        assert "memory" in job.log
    assert not list(here.out.glob("*.html"))


@pytest.mark.parametrize(("way", "code"), [("sigint", 130), ("sigterm", 143), ("parent", -9)])
def test_a_signal_to_the_job_stops_its_workers(here, way, code):
    job = here.job(*NEW, "--nprocs", 2, kill=Kill(way, "work", 30)).wait()
    assert job.code == code
    assert "Traceback" not in job.log
    assert not list(here.out.glob("sub-*"))
    if way != "parent":
        assert not list(here.tmp.iterdir())


def test_sigterm_is_heeded_also_while_a_worker_is_forked(here):
    def signal_at_first_fork():
        def send():
            if numbers:
                signal.raise_signal(numbers.pop())

        numbers = [signal.SIGTERM]
        os.register_at_fork(after_in_parent=send)

    job = here.job(*NEW, prepare=signal_at_first_fork).wait()
    assert job.code == 143
    assert "Traceback" not in job.log


def test_an_unknown_user_without_a_home_can_run(here):
    unknown = (
        "import pwd, sys; pwd.getpwuid = {}.__getitem__; from bids_mrfparc.cli.main import main; "
        "sys.exit(main())"
    )
    command = [sys.executable, "-c", unknown, here.bids, here.out, "participant", *map(str, NEW)]
    command += ["--participant-label", "01"]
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

import multiprocessing
import os
import signal
import time
from contextlib import contextmanager

import pytest

from bids_mrfparc import locks
from bids_mrfparc.derivatives.staging import adding
from tests.killing import FLOCKS, break_flock

FORK = multiprocessing.get_context("fork")


class WaitedError(Exception):
    pass


@pytest.fixture
def impatient(monkeypatch):
    def sleep(_):
        raise WaitedError

    monkeypatch.setattr(locks.time, "sleep", sleep)


@contextmanager
def held_by_another(folder, name="a"):
    """Yields the process, which has written a file in its workspace."""
    ready = FORK.Event()

    def hold():
        with locks.turn(folder, name) as workspace:
            workspace.mkdir()
            (workspace / "half").touch()
            ready.set()
            signal.pause()

    holder = FORK.Process(target=hold)
    holder.start()
    try:
        assert ready.wait(60)
        yield holder
    finally:
        holder.kill()
        holder.join()


def is_free(folder, name="a"):
    try:
        with locks.turn(folder, name):
            return True
    except WaitedError:
        return False


def grow_old(folder):
    (claim,) = folder.glob("*.claim")
    os.utime(claim, (0, time.time() - locks.EXPIRY_S - 1))


@pytest.mark.parametrize("flock", [None, *FLOCKS])
def test_no_two_jobs_have_one_turn(tmp_path, monkeypatch, flock):
    def count():
        for _ in range(25):
            with locks.turn(tmp_path, "a"):
                number = int(counter.read_text())
                time.sleep(0.001)
                counter.write_text(str(number + 1))

    if flock:
        break_flock(flock, patch=monkeypatch.setattr)
    (counter := tmp_path / "counter").write_text("0")
    jobs = [FORK.Process(target=count) for _ in range(6)]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    assert counter.read_text() == "150"
    assert list(tmp_path.iterdir()) == [counter]


def test_a_job_that_died_on_this_machine_is_not_waited_for(tmp_path, impatient):
    with held_by_another(tmp_path):
        grow_old(tmp_path)  # Its flock shows that it lives, however long it stands still.
        assert not is_free(tmp_path)
        assert is_free(tmp_path, "ab")
        (claim,) = tmp_path.glob("*.claim")
        claim.touch()
    assert is_free(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("case", [*FLOCKS, "another machine"])
def test_without_proof_of_its_death_a_claim_holds_until_it_expires(
    tmp_path, monkeypatch, impatient, case
):
    if case in FLOCKS:
        break_flock(case, patch=monkeypatch.setattr)
    with held_by_another(tmp_path):
        if case == "another machine":
            monkeypatch.setattr(locks, "_machine", lambda _: "other")
    assert not is_free(tmp_path)
    grow_old(tmp_path)
    assert is_free(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_live_job_renews_its_claim(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "EXPIRY_S", 0.1)
    with locks.turn(tmp_path, "a"):
        (claim,) = tmp_path.iterdir()
        old, limit = claim.stat().st_mtime, time.monotonic() + 60
        while claim.stat().st_mtime == old and time.monotonic() < limit:
            time.sleep(0.01)
        assert claim.stat().st_mtime > old


def test_a_job_that_was_taken_for_dead_moves_nothing_in(tmp_path, monkeypatch):
    break_flock("local", patch=monkeypatch.setattr)
    with pytest.raises(OSError, match="took over"), adding(tmp_path, "a") as stage:
        grow_old(tmp_path)
        with locks.turn(tmp_path, "a"):
            (tmp_path / "result").write_text("theirs")
        stage.mkdir()
        (stage / "result").write_text("ours")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]

import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bids_mrfparc.engine import execute as engine
from bids_mrfparc.engine.graph import Graph, Refused
from bids_mrfparc.errors import InputError
from bids_mrfparc.settings import Running


def count(folder, value):
    """Leaves a mark for each time that it runs."""
    (folder / f"ran{len(list(folder.iterdir()))}").touch()
    return value


def invert(value):
    return 1 / value


def refuse():
    raise InputError("bad table")


def save(values, path, refusals):
    path.write_text(repr((values, refusals)))


@pytest.fixture
def run(tmp_path):
    def run(*graphs, work=None):
        options = Running(work_dir=work)
        return engine.execute(graphs, options, tmp_path / "logs", lambda *_: None)

    return run


@pytest.fixture
def marks(tmp_path):
    (tmp_path / "marks").mkdir()
    return tmp_path / "marks"


def test_one_name_may_not_serve_two_steps():
    graph = Graph("sub-01")
    assert graph.add("step", invert, value=2) == graph.add("step", invert, value=2)
    with pytest.raises(ValueError, match="two different steps"):
        graph.add("step", invert, value=3)
    with pytest.raises(ValueError, match="two different steps"):
        graph.add("step", refuse)


def test_a_refusal_costs_only_the_steps_that_need_its_value(run, tmp_path):
    graph = Graph("sub-01")
    lost = graph.add("lost", invert, value=graph.add("bad", refuse))
    good = graph.add("good", invert, value=4)
    graph.add_writer("save", save, values=[lost, good], path=tmp_path / "saved")
    (outcome,) = run(graph)
    assert (tmp_path / "saved").read_text() == repr(([Refused("bad table"), 0.25], ["bad table"]))
    assert outcome.done == {"good", "save"}
    assert not outcome.finished
    assert outcome.failures[0].text == "bad table"


def test_a_fault_of_the_scheduler_leaves_no_graph_finished(run, monkeypatch):
    failing, waiting = Graph("sub-01"), Graph("sub-02")
    failing.add("invert", invert, value=0)
    waiting.add(
        "third",
        invert,
        value=waiting.add("second", invert, value=waiting.add("first", invert, value=1)),
    )
    submit = engine.LocalPlugin._submit_job

    def broken(plugin, node, updatehash=False):
        if node.name == "third":
            raise RuntimeError("can't start new thread")
        return submit(plugin, node, updatehash)

    monkeypatch.setattr(engine.LocalPlugin, "_submit_job", broken)
    _, outcome = run(failing, waiting)
    assert not outcome.finished
    assert "can't start new thread" in outcome.failures[0].text


@pytest.mark.slow
def test_a_crash_file_gives_the_command_that_reruns_the_step_alone(run, tmp_path, marks):
    graph = Graph("sub-01")
    graph.add("invert", invert, value=graph.add("count", count, folder=marks, value=0))
    (outcome,) = run(graph, work=tmp_path / "work dir")
    (crash,) = (tmp_path / "logs").iterdir()
    assert str(crash) in outcome.failures[1].text
    assert "ZeroDivisionError" in crash.read_text()

    command = crash.read_text().partition("alone:\n")[2].splitlines()[0]
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(shlex.split(command), env=variables, capture_output=True, text=True)
    assert done.stderr.endswith("ZeroDivisionError: division by zero\n")
    assert len(list(marks.iterdir())) == 1


def test_without_a_work_folder_the_crash_file_says_how_to_keep_one(run, tmp_path):
    graph = Graph("sub-01")
    graph.add("invert", invert, value=0)
    run(graph)
    (crash,) = (tmp_path / "logs").iterdir()
    assert "-w WORK_DIR" in crash.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("change", ["nothing", "library", "fetched"])
def test_stored_steps_are_reused_only_by_the_same_installation(
    run, tmp_path, marks, monkeypatch, change
):
    def install(version):
        (site / "toy.dist-info" / "METADATA").write_text(f"Name: toy\nVersion: {version}\n")

    site, home = tmp_path / "site", tmp_path / "templateflow"
    (site / "toy.dist-info").mkdir(parents=True)
    install(1)
    monkeypatch.setattr(sys, "path", [*sys.path, str(site)])
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home))
    home.mkdir()
    graph = Graph("sub-01")
    graph.add("count", count, folder=marks, value=0)
    run(graph, work=tmp_path / "work")
    if change == "library":
        install(2)
    (home / "template.nii.gz").write_text("voxels" if change == "fetched" else "")
    (outcome,) = run(graph, work=tmp_path / "work")
    assert outcome.finished
    assert len(list(marks.iterdir())) == (1 if change == "nothing" else 2)


def refuse_if_empty(folder):
    if not any(folder.iterdir()):
        raise InputError("a file cannot be read")


def test_a_refusal_is_not_kept_for_the_next_run(run, tmp_path, marks):
    graph = Graph("sub-01")
    graph.add("read", refuse_if_empty, folder=marks)
    assert not run(graph, work=tmp_path / "work")[0].finished
    (marks / "mended").touch()
    assert run(graph, work=tmp_path / "work")[0].finished


def ones(size):
    return np.ones(3, np.uint8), np.ones(size)


def add_in_place(arrays, after=None):
    arrays[1][:] += 1
    return float(arrays[1].mean())


@pytest.mark.parametrize("size", [5, 2**22])
def test_a_step_that_changes_its_argument_changes_it_for_no_other(run, tmp_path, size):
    graph = Graph("sub-01")
    arrays = graph.add("ones", ones, size=size)
    first = graph.add("first", add_in_place, arrays=arrays)
    second = graph.add("second", add_in_place, arrays=arrays, after=first)
    graph.add_writer("save", save, values=[first, second], path=tmp_path / "saved")
    run(graph)
    assert (tmp_path / "saved").read_text() == "([2.0, 2.0], [])"


@pytest.mark.parametrize(
    ("name", "keep"), [("result.pickle", -1), ("result.pickle", None), ("result_count.pklz", 0)]
)
def test_a_stored_step_that_was_damaged_is_run_again(run, tmp_path, marks, name, keep):
    graph = Graph("sub-01")
    ones = graph.add("count", count, folder=marks, value=np.ones(9))
    graph.add_writer("save", save, values=ones, path=tmp_path / "saved")
    run(graph, work=tmp_path / "work")
    (path,) = (tmp_path / "work").rglob(f"count/{name}")
    if keep is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:keep])
    assert run(graph, work=tmp_path / "work")[0].finished
    assert run(graph, work=tmp_path / "work")[0].finished
    assert len(list(marks.iterdir())) == 2


def keep_text(marks, step_folder):
    (step_folder / "text").write_text(count(marks, "kept"))
    return step_folder / "text"


def copy_text(source, path):
    path.write_text(source.read_text())


@pytest.mark.parametrize(("harm", "runs"), [("none", 1), ("cut", 2), ("purged", 2), ("moved", 2)])
def test_a_step_is_reused_only_with_the_files_that_it_keeps(run, tmp_path, marks, harm, runs):
    graph, work = Graph("sub-01"), tmp_path / "work"
    text = graph.add("keep", keep_text, marks=marks)
    graph.add_writer("copy", copy_text, source=text, path=tmp_path / "saved")
    run(graph, work=work)
    (path,) = work.rglob("text")
    if harm == "cut":
        path.write_text("ke")
    elif harm == "purged":
        path.unlink()
    elif harm == "moved":
        work = work.rename(tmp_path / "elsewhere")
    assert run(graph, work=work)[0].finished
    assert (tmp_path / "saved").read_text() == "kept"
    assert len(list(marks.iterdir())) == runs


def lose_turn(work):
    for claim in work.rglob("*.claim"):
        claim.unlink()


def test_a_job_whose_work_folder_was_taken_over_stops(run, tmp_path):
    graph = Graph("sub-01")
    graph.add("suspended", lose_turn, work=tmp_path / "work")
    (outcome,) = run(graph, work=tmp_path / "work")
    assert "another job took over" in outcome.failures[0].text

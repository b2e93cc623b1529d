import pandas as pd
import pytest

from tests.study import messages, write

pytestmark = pytest.mark.slow


def add_task(study, task="verbs", trial_types=("on",)):
    study.add_run(f"sub-01_task-{task}", run=1)
    onsets = range(20, 300, 40)
    names = [trial_types[i % len(trial_types)] for i in range(len(onsets))]
    events = pd.DataFrame({"onset": onsets, "duration": 20, "trial_type": names})
    write(study.path(f"sub-01_task-{task}_events.tsv", root=study.root), events)


def tasks_of(runs):
    return [run.task for run in runs]


def test_rest_and_tasks_are_joined_unless_each_run_is_wanted(study):
    add_task(study, "language", ("story", "math"))
    plan = study.plan()
    (job,) = plan.jobs["language"]
    assert tasks_of(job.rest) == ["rest"] and job.names.source["task"] == "language+rest"
    assert "read 'story' as language, against 'math'" in messages(plan)
    jobs = study.plan("--per-run").jobs["language"]
    assert sorted((tasks_of(j.rest), len(j.tasks)) for j in jobs) == [([], 1), (["rest"], 0)]


def test_too_little_rest_gives_nothing_unless_there_is_a_language_task(study):
    plan = study.plan("--min-time", 1000)
    assert "language" not in plan.jobs and len(plan.faults) == 1
    assert study.plan("--min-time", 1000, "--analyses", "language").faults == plan.faults
    add_task(study)
    job = study.job("--min-time", 1000, "--analyses", "language", analysis="language")
    assert not job.rest and tasks_of(job.runs) == ["verbs"]
    assert any("not mapped from rest, because only" in note.text for note in job.notes)


def test_a_task_alone_also_stands_in_for_rest(empty):
    add_task(empty)
    job = empty.job(analysis="language")
    assert job.stands_in and tasks_of(job.rest) == ["verbs"] and len(job.tasks) == 1


def test_a_language_task_that_cannot_be_read_says_what_would_help(study):
    add_task(study, "naming", ("A", "B"))
    plan = study.plan("--language-conditions", "verbs")
    assert not plan.jobs["language"][0].tasks
    assert "which of 'A', 'B' is language. Use --language-conditions" in messages(plan)
    assert "names 'verbs', which has no events" in messages(plan)
    (task,) = study.job("--language-conditions", "A=B", analysis="language").tasks
    assert [(c.trial_type, c.controls) for c in task.contrasts] == [("A", ("B",))]

import numpy as np
import pandas as pd
import pytest

from tests.late_blood import HOLDS, capnogram, write_co2
from tests.study import messages, write

NAME = "sub-01_task-breathhold"
SECONDS = np.arange(0, 325, 0.1)
BREATHS, END_TIDAL = capnogram(SECONDS)


def add_challenge(study, name=NAME, condition="hold"):
    study.add_run(name, run=1)
    events = pd.DataFrame({"onset": HOLDS[:, 0], "duration": 18, "trial_type": condition})
    paced = pd.DataFrame({"onset": HOLDS[:, 0] - 12, "duration": 12, "trial_type": "paced"})
    write(study.path(f"{name}_events.tsv", root=study.root), pd.concat([events, paced]))


def tasks(plan, analysis):
    return [job.names.source["task"] for job in plan.jobs.get(analysis, [])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "task, condition, is_challenge",
    [
        ("breathhold", "hold", True),
        ("BH", "block", True),
        ("CVR", "CO2", True),
        ("vessels", "breath-hold", True),
        ("grip", "hold", False),
        ("food", "HC", False),
    ],
)
def test_a_challenge_is_known_by_its_task_or_its_events(study, task, condition, is_challenge):
    add_challenge(study, f"sub-01_task-{task}", condition)
    jobs = [job for job in study.plan().jobs["lag"] if job.challenges]
    assert len(jobs) == is_challenge
    if is_challenge:
        assert np.array_equal(jobs[0].challenges[0].blocks, HOLDS)


def test_a_challenge_stands_in_for_rest_only_as_the_last_resort(empty):
    add_challenge(empty)
    plan = empty.plan()
    assert tasks(plan, "networks") == tasks(plan, "lag") == ["breathhold"]
    assert plan.jobs["lag"][0].challenges
    empty.add_run("sub-01_task-movie")
    plan = empty.plan()
    assert tasks(plan, "networks") == ["movie"]
    assert tasks(plan, "lag") == ["breathhold", "movie"]


def test_a_challenge_with_no_timing_is_told_of(study):
    study.add_run(NAME, run=1)
    plan = study.plan()
    assert tasks(plan, "lag") == ["rest"]
    assert "no CO2 trace, and no events" in messages(plan)


def test_runs_that_are_too_short_for_networks_give_no_lag_either(study):
    plan = study.plan("--min-time", 1000)
    assert not plan.jobs
    assert "--min-time" in plan.refused["lag"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "values, units",
    [
        (BREATHS, "mmHg"),
        (BREATHS, None),
        (BREATHS / 7.5, "kPa"),
        (BREATHS / 7.13, "%"),
        (END_TIDAL, "mmHg"),
        (np.where(np.arange(len(SECONDS)) % 40, np.nan, END_TIDAL), "mmHg"),
        (END_TIDAL * ((SECONDS < 100) | (SECONDS > 104)), "mmHg"),
    ],
    ids=["breaths", "no units", "kPa", "percent", "peaks", "one value a breath", "a dropout"],
)
def test_a_trace_is_read_as_end_tidal_mmhg(study, values, units):
    study.add_run(NAME, run=1)
    write_co2(study, NAME, values, units=units)
    trace = study.plan().jobs["lag"][0].challenges[0].trace
    assert np.percentile(abs(np.interp(SECONDS, trace.seconds, trace.mmhg) - END_TIDAL), 90) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "values, options, cause",
    [
        (BREATHS[:2000], {}, "does not cover the run"),
        (BREATHS, {"start": 40}, "does not cover the run"),
        (np.where(abs(SECONDS - 150) < 50, np.nan, BREATHS), {}, "no breath for"),
        (BREATHS * np.nan, {}, "does not cover the run"),
        (BREATHS * 0, {}, "does not cover the run"),
        (BREATHS / 7.5, {"units": None}, "units of the CO2 trace cannot be told"),
        (BREATHS / 20, {"units": "V"}, "units of the CO2 trace cannot be told"),
        (BREATHS, {"units": "kPa"}, "units of the CO2 trace cannot be told"),
        (capnogram(SECONDS, rise=0)[0], {}, "rises by only"),
    ],
    ids=["short", "late", "gap", "empty", "zeros", "kPa or %", "volts", "mislabelled", "flat"],
)
def test_a_bad_trace_is_refused_and_costs_only_its_own_map(study, values, options, cause):
    add_challenge(study)
    path = write_co2(study, NAME, values, **options)
    plan = study.plan()
    (fault,) = plan.faults
    assert cause in fault
    assert path.name in fault
    assert tasks(plan, "lag") == tasks(plan, "networks") == ["rest"]

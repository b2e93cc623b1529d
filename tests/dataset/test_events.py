import numpy as np
import pytest

from bids_mrfparc import InputError
from bids_mrfparc.dataset.events import read_events
from bids_mrfparc.formats.names import File
from bids_mrfparc.methods.glm import responses
from bids_mrfparc.notes import collect_notes, warnings_in
from tests.study import messages, read, write


@pytest.fixture
def events_of(tmp_path):
    """The rows of a 312 s run as they were read, and the warnings."""

    def read_rows(*rows, header="onset duration trial_type"):
        path = write(tmp_path / "task-x_events.tsv", "\n".join([header, *rows]).replace(" ", "\t"))
        with collect_notes() as notes:
            events = read_events(File.parse(path), "x", 312)
        found = list(zip(events.onset, events.duration, events.condition, strict=True))
        return found, " ".join(warnings_in(notes))

    return read_rows


def test_negative_onsets_zero_durations_and_extra_columns_work(events_of):
    rows = "-4 10 a 0.3", "20 0 b n/a"
    found = events_of(*rows, header="onset duration trial_type response_time")
    assert found == ([(-4, 10, "a"), (20, 0, "b")], "")


def test_a_block_that_began_before_the_scan_and_an_impulse_have_a_response(tmp_path):
    path = write(tmp_path / "events.tsv", "onset\tduration\ttrial_type\n-4\t1\ta\n20\t0\tb\n")
    modelled = responses(read_events(File.parse(path), "x", 60), np.arange(60.0))
    np.testing.assert_allclose(modelled.argmax(axis=0), [2, 25], atol=1)


def test_events_without_a_trial_type_take_the_tasks_name(events_of):
    assert events_of("1 2", header="onset duration") == ([(1, 2, "x")], "")


def test_rows_without_an_onset_go_with_a_warning(events_of):
    found, told = events_of("10 15 a", "n/a 15 b")
    assert found == [(10, 15, "a")]
    assert "left out 1 row with no onset" in told


def test_a_missing_duration_is_an_impulse_with_a_warning(events_of):
    found, told = events_of("10 n/a a")
    assert found == [(10, 0, "a")]
    assert "impulses" in told


@pytest.mark.parametrize("late", [[350], [350, 700, 1400]])
def test_events_after_an_early_stop_go_with_a_warning(events_of, late):
    found, told = events_of("10 15 a", "305 15 a", *(f"{onset} 15 b" for onset in late))
    assert found == [(10, 15, "a"), (305, 15, "a")]
    assert f"left out {len(late)} event" in told


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["0 15 a", "30000 15 a", "60000 15 a"], "starts at 60000 s, past the end"),
        (["1200 15 a", "1230 15 a"], "starts at 1230 s, past the end"),
        (["0 15000 a"], "lasts 15000 s"),
        (["0 500 a", "4 500 a", "8 500 a"], "last 500 s, but start 4 s apart"),
    ],
)
def test_times_in_other_units_or_on_another_clock_are_refused(events_of, rows, cause):
    with pytest.raises(InputError, match=f"(?s){cause}.*task-x_events.tsv.*milliseconds"):
        events_of(*rows)


@pytest.mark.parametrize("slip", ["Face", "face.", "\uff46ace"])
def test_a_slip_in_the_spelling_makes_no_second_condition(events_of, slip):
    found, told = events_of(f"0 1 {slip}", "10 1 face", "20 1 face")
    assert [name for _, _, name in found] == ["face"] * 3
    assert f"'face' and '{slip}' were read as one condition" in told


def test_conditions_under_another_heading_are_pointed_out(events_of):
    _, told = events_of("0 15 tap", "15 15 rest", header="onset duration Condition")
    assert "all its events are one condition. Is it the column 'condition'?" in told


@pytest.mark.slow
def test_letter_case_makes_no_second_condition_across_runs(empty):
    for run in "12":
        empty.add_run(f"sub-01_task-motor_run-{run}", task_percent=1.5)
    write(path := empty.one("*run-2_events.tsv"), read(path).replace("finger", "Finger"))
    job = empty.job(analysis="combo")
    assert [contrast.condition.name for contrast in job.contrasts] == ["finger", "foot", "tongue"]
    assert [conditions[0].name for _, conditions in job.tasks] == ["finger", "finger"]


@pytest.mark.slow
def test_a_real_motor_table_serves_a_scan_that_stopped_early(empty, real_data):
    empty.add_run("sub-01_task-fingerfootlips")
    table = real_data / "samples" / "events" / "task-fingerfootlips_events.tsv"
    write(empty.root / table.name, table.read_text())
    (run,) = empty.job(analysis="combo").spontaneous
    assert list(run.events.onset) == list(range(10, 320, 30))
    assert "left out 4 events after the end of the run at 320 s" in messages(empty.plan())

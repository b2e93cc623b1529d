import gzip
import json
import logging
import shutil

import numpy as np
import pytest

from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.errors import InputError
from bids_mrfparc.session.participant import plan_participant
from bids_mrfparc.simulate.asl import paper_design, write_capnogram
from tests.asl_study import box_series, write_study
from tests.study import settings_for

BLOCKS = paper_design().blocks.tolist()
SERIES = box_series()


class Study:
    def __init__(self, root, series=SERIES):
        self.root, self.series = root, write_study(root, series)
        self.sidecar = self.series.with_name(self.series.name.replace(".nii.gz", ".json"))
        self.context = self.series.with_name("sub-01_aslcontext.tsv")
        self.events = root / "sub-01" / "perf" / "sub-01_events.tsv"
        self.physio = self.events.with_name("sub-01_physio.tsv.gz")

    def plan(self, analyses=(), cvr_events=None):
        flags = ["--analyses", *analyses] if analyses else []
        if cvr_events:
            flags += ["--cvr-events", cvr_events]
        settings = settings_for(self.root, self.root / "out", *flags)
        cvr = [analysis for analysis in ANALYSES if analysis.name == "cvr"]
        plan = plan_participant(find_datasets(self.root), "01", settings, None, cvr)
        self.notes = plan.notes
        if plan.faults:
            raise InputError(plan.faults[0])
        return plan.jobs.get("cvr", [])

    def messages(self, words, level=logging.WARNING):
        return any(words in note.text and note.level == level for note in self.notes)

    def set_events(self, *rows):
        self.events.write_text(
            "onset,duration,trial_type\n".replace(",", "\t") + "\n".join(rows).replace(",", "\t")
        )

    def set_context(self, kinds):
        self.context.write_text("\n".join(["volume_type", *kinds]))

    def record_co2(self, factor=1.0, **sidecar):
        write_capnogram(self.physio.with_name("sub-01_physio"), paper_design())
        trace = np.loadtxt(self.physio) * factor
        self.physio.write_bytes(gzip.compress("".join(f"0\t{value}\n" for value in trace).encode()))
        update(self.physio.with_name("sub-01_physio.json"), Columns=["cardiac", "co2"], **sidecar)


def update(path, **entries):
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.mark.slow
def test_signs_come_from_the_context_and_a_long_m0_shifts_the_times(study):
    study.set_context(["m0scan", *["label", "control"] * 89, "noRF"])
    update(
        study.sidecar,
        RepetitionTimePreparation=[10] + [4] * 179,
        PostLabelingDelay=[0] + [1.8] * 178 + [0],
    )
    (unit,) = study.plan()
    np.testing.assert_array_equal(unit.design.w, [-0.5, 0.5] * 89)
    np.testing.assert_array_equal(unit.design.times, 10 + 4 * np.arange(178))


PAIRS = ["control", "label"] * 90
EVERY_4_S = 4.0 * np.arange(180)
# The raw table, the sidecar's entries, and when the series' control and label volumes were taken.
TIMINGS = {
    "two shots": (PAIRS, {"NumberShots": 2}, 2 * EVERY_4_S + 2),
    "shots around the centre of k-space": (PAIRS, {"NumberShots": [1, 2]}, 3 * EVERY_4_S + 4),
    "shots in quotes": (PAIRS, {"NumberShots": "2"}, 2 * EVERY_4_S + 2),
    "a segmented M0": (
        ["m0scan", "m0scan", *PAIRS[2:]],
        {"NumberShots": 2, "RepetitionTimePreparation": [10, 10] + [4] * 178},
        2 * EVERY_4_S[:178] + 42,
    ),
    "VolumeTiming with a pause": (
        PAIRS,
        {"VolumeTiming": (EVERY_4_S + 30 * (EVERY_4_S > 200)).tolist()},
        EVERY_4_S + 30 * (EVERY_4_S > 200),
    ),
    "an M0 whose TR is 0": (
        ["m0scan", "m0scan", *PAIRS[2:]],
        {"RepetitionTimePreparation": [0, 0] + [4] * 178},
        EVERY_4_S[2:],
    ),
    "computed volumes take no time": (["cbf", "deltam", *PAIRS[2:]], {}, EVERY_4_S[:178]),
    "ASLPrep drops noRF": (["m0scan", "noRF", *PAIRS[2:], "m0scan"], {}, EVERY_4_S[2:]),
    "ASLPrep drops n/a, and keeps the raw lists": (
        ["n/a", *PAIRS, "cbf"],
        {"RepetitionTimePreparation": [9] + [4] * 181, "PostLabelingDelay": [0, *[1.8] * 180, 0]},
        EVERY_4_S + 9,
    ),
    "M0 dropped": (["m0scan", "noRF", *PAIRS], {}, EVERY_4_S + 8),
    "VolumeTiming of the raw run": (
        ["noRF", *PAIRS],
        {"VolumeTiming": [0, *(EVERY_4_S + 7).tolist()]},
        EVERY_4_S + 7,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", TIMINGS)
def test_volumes_are_timed_from_the_start_of_the_raw_run(study, case):
    kinds, entries, times = TIMINGS[case]
    study.set_context(kinds)
    study.context.rename(study.events.with_name(study.context.name))
    # As ASLPrep does, the derivatives' sidecar repeats only the timing.
    raw = json.loads(study.sidecar.read_text()) | entries
    study.events.with_name("sub-01_asl.json").write_text(json.dumps(raw))
    repeated = raw.keys() & {"RepetitionTimePreparation", "VolumeTiming"}
    study.sidecar.write_text(json.dumps({key: raw[key] for key in repeated}))
    (job,) = study.plan()
    np.testing.assert_allclose(job.design.times, times)
    np.testing.assert_array_equal(job.design.w, np.resize([0.5, -0.5], len(times)))


def test_a_shortened_table_beside_the_series_does_not_hide_the_raw_m0s_time(study):
    raw = study.events.with_name(study.context.name)
    raw.write_text("\n".join(["volume_type", "m0scan", *PAIRS]))
    np.testing.assert_allclose(study.plan()[0].design.times, EVERY_4_S + 4)
    raw.write_text("\n".join(["volume_type", "control", "label", *PAIRS]))
    np.testing.assert_allclose(study.plan()[0].design.times, EVERY_4_S)
    assert study.messages("not clear which were dropped")


@pytest.mark.slow
@pytest.mark.parametrize(
    "entries",
    [{"MRAcquisitionType": "3D"}, {"AcquisitionDuration": 1440}, {"TotalAcquiredPairs": 180}],
)
def test_signs_of_undeclared_shots_give_a_warning(study, entries):
    update(study.sidecar, AcquisitionDuration=731, TotalAcquiredPairs=90)
    study.plan()
    assert not study.messages("NumberShots")
    update(study.sidecar, **entries)
    study.plan()
    assert study.messages("NumberShots")


def test_volumes_that_moved_are_left_out(study):
    table = study.series.with_name("sub-01_desc-confounds_timeseries.tsv")
    table.write_text("\n".join(["framewise_displacement", "n/a", "0.1", "2", *["0.1"] * 177]))
    assert study.plan()[0].design.times[:4].tolist() == [0, 4, 12, 16]


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows",
    [
        ["0,60,air", "60,120,hypercapnia", "180,120,Medical air", "300,120,hypercapnia"],
        ["300,120,5% CO2", "60,60,5% CO2", "120,60,5% CO2"],
        [
            "60,120,CO2_on",
            "180,120,CO2_off",
            "300,120,CO2_on",
            "420,100,no CO2",
            "0,60,normocapnia",
        ],
        ["60,120,n/a", "300,120,n/a"],
    ],
)
def test_only_co2_rows_become_blocks(study, rows):
    study.set_events(*rows)
    assert study.plan()[0].design.blocks.tolist() == BLOCKS[:2]


def test_functional_asl_is_not_taken_for_a_challenge_unless_asked(study):
    study.set_events("60,120,tapping")
    assert study.plan() == []
    assert study.messages("names no CO2 block")
    assert len(study.plan(analyses=("cvr",))) == 1
    assert study.messages("'tapping' events were taken as the CO2 blocks")


def test_a_run_with_no_challenge_is_skipped_by_default_and_refused_by_name(study):
    study.events.unlink()
    assert study.plan() == []
    assert study.messages("no CO2 challenge", logging.INFO)
    with pytest.raises(InputError, match="--cvr-events"):
        study.plan(analyses=("cvr",))


def test_cvr_events_wins_over_the_table_beside_the_series(study, tmp_path):
    (given := tmp_path / "gas.csv").write_text("Onset;Duration\n100,5;60\n")
    assert study.plan(cvr_events=given)[0].design.blocks.tolist() == [[100.5, 160.5]]
    assert study.messages("in place of sub-01_events.tsv")


def test_other_analyses_leave_asl_alone(study):
    study.context.unlink()
    assert study.plan(analyses=("networks",)) == []


def test_a_raw_series_is_skipped_by_default_and_refused_by_name(study):
    study.series.rename(study.events.with_name("sub-01_asl.nii.gz"))
    assert study.plan() == []
    assert study.messages("no preprocessed series")
    with pytest.raises(InputError, match="desc-preproc_asl"):
        study.plan(analyses=("cvr",))


FAULTS = {
    "only deltam, m0scan volumes": lambda s: s.set_context(["m0scan"] + ["deltam"] * 179),
    "only cbf volumes": lambda s: s.set_context(["cbf"] * 180),
    "178 rows, but the series has 180": lambda s: s.set_context(["control", "label"] * 89),
    "holds 'tag' on line 3": lambda s: s.set_context(["control", "tag"] * 90),
    "no aslcontext.tsv": lambda s: s.context.unlink(),
    "several values of PostLabelingDelay": lambda s: update(
        s.sidecar, PostLabelingDelay=[1, 1, 2, 2] * 45
    ),
    "neither a number nor a list": lambda s: update(s.sidecar, PostLabelingDelay=[1, 2]),
    "not a number of seconds": lambda s: update(s.sidecar, RepetitionTimePreparation=4000),
    "milliseconds": lambda s: s.set_events("60000,120000,CO2"),
    "some may be air": lambda s: s.set_events("0,60,n/a", "60,120,n/a"),
    "no duration": lambda s: s.set_events("60,0,CO2"),
    "were taken on air": lambda s: s.set_events("0,720,CO2"),
    "were taken on CO2": lambda s: s.set_events("1,2,CO2", "5,2,CO2"),
    "several values of EchoTime": lambda s: update(s.sidecar, EchoTime=[0.01, 0.01, 0.03] * 60),
    "not a count of shots": lambda s: update(s.sidecar, NumberShots=2.5),
    "64 shots of 4 s each are too long": lambda s: update(s.sidecar, NumberShots=64),
    "4 shots of 16 s each are too long": lambda s: update(
        s.sidecar, NumberShots=4, RepetitionTimePreparation=16
    ),
    "no sidecar gives the length of one": lambda s: update(
        s.sidecar, NumberShots=2, RepetitionTimePreparation=None, RepetitionTime=4
    ),
    "VolumeTiming is not a rising list": lambda s: update(s.sidecar, VolumeTiming=[0, 4, 8]),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", FAULTS)
def test_bad_input_is_refused_with_its_cause_and_its_file(study, cause):
    FAULTS[cause](study)
    with pytest.raises(InputError, match=cause) as error:
        study.plan()
    assert str(study.root) in str(error.value)


BAD_RECORDINGS = {
    "no sidecar names the columns": lambda s: s.physio.with_name("sub-01_physio.json").unlink(),
    "SamplingFrequency": lambda s: s.record_co2(SamplingFrequency="fast"),
    "cannot be read": lambda s: s.physio.write_bytes(s.physio.read_bytes()[:200]),
    "does not have 2 cells": lambda s: s.physio.write_bytes(gzip.compress(b"1\t2\n3\n")),
    "not valid": lambda s: s.physio.with_name("sub-01_physio.json").write_text("{"),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", BAD_RECORDINGS)
def test_a_bad_recording_costs_only_the_maps_per_mmhg(study, cause):
    study.record_co2()
    BAD_RECORDINGS[cause](study)
    (job,) = study.plan(analyses=("cvr",))
    assert job.end_tidal is None
    assert any(cause in note.text and "no reactivity per mmHg" in note.text for note in job.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "factor"), [("mmHg", 1), ("kPa", 0.13332), ("%", 100 / 713), (None, 1)]
)
def test_end_tidal_change_is_in_mmhg(study, units, factor):
    study.record_co2(factor, co2={"Units": units})
    assert study.plan()[0].end_tidal.change == pytest.approx(10, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "sidecar"),
    [
        (0.14, {"co2": {}}),
        (1, {"co2": {"Units": "V"}}),
        (1, {"StartTime": 900}),
        (1, {"StartTime": 110}),
    ],
)
def test_a_recording_that_cannot_be_trusted_gives_a_warning_and_no_value(study, factor, sidecar):
    study.record_co2(factor, **sidecar)
    assert study.plan()[0].end_tidal is None
    assert study.messages("no reactivity per mmHg")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "outcome"),
    [
        ("asl001", "only deltam"),
        ("asl002", 70 * 4.5717),
        ("asl003", "several"),
        ("asl004", "several"),
        ("asl005", 16 * 4 * 4.95),
    ],
)
def test_real_sidecars_and_contexts(tmp_path, real_data, sample, outcome):
    sidecar, context = sorted((real_data / "samples" / "asl" / sample).glob("sub-*"))
    n = len(context.read_text().split()) - 1
    study = Study(tmp_path, SERIES[..., :n])
    shutil.copyfile(sidecar, study.sidecar)
    shutil.copyfile(context, study.context)
    study.series.with_name("sub-01_desc-confounds_timeseries.tsv").unlink()
    study.set_events("80,160,CO2")
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            study.plan()
    else:
        assert study.plan()[0].run.timing.seconds == pytest.approx(outcome, abs=0.01)

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.study import SPACE, messages, read, write

POINTS = np.array([[40.0, -20, 58], [60, -5, 30], [50, 10, 40], [45, 0, 50]])


@pytest.fixture
def motor(empty):
    empty.add_run("sub-01_task-motor", task_percent=1.5)
    return empty


def add_electrodes(
    study, points=POINTS, system=SPACE, units="mm", ecs=("Hand", "lips, hand", "none", "n/a")
):
    stem = study.path(f"sub-01_ses-implant_space-{system}", "ieeg", study.root)
    write(
        stem.with_name(f"{stem.name}_coordsystem.json"),
        {"iEEGCoordinateSystem": system, "iEEGCoordinateUnits": units},
    )
    table = pd.DataFrame(points, columns=list("xyz")).assign(name=list("abcd"), ECS=ecs)
    return write(stem.with_name(f"{stem.name}_electrodes.tsv"), table)


@pytest.mark.parametrize(("units", "mm"), [("mm", 1), ("cm", 10), ("m", 1000)])
def test_units_are_honoured_and_untested_electrodes_left_out(motor, units, mm):
    add_electrodes(motor, POINTS / mm, units=units)
    electrodes = motor.plan().jobs["combo"][0].electrodes
    np.testing.assert_allclose(electrodes.points, POINTS[:3])
    assert electrodes.responses == [("hand",), ("tongue", "hand"), ()]


def test_another_column_can_be_named(motor):
    path = add_electrodes(motor)
    write(path, read(path).rename(columns={"ECS": "Stim Result"}))
    assert "has no column 'ecs'" in messages(motor.plan())
    assert motor.plan("--ecs-column", "Stim Result").jobs["combo"][0].electrodes


def test_electrodes_on_the_t1w_move_to_the_template(motor):
    ants = pytest.importorskip("ants")
    add_electrodes(motor, POINTS + np.array([0, 0, 40]), "T1w")
    assert f"from-{SPACE}_to-T1w" in motor.plan().faults[0]
    (path := motor.path(f"sub-01_from-{SPACE}_to-T1w_mode-image_xfm.h5", "anat")).parent.mkdir()
    ants.write_transform(
        ants.compose_ants_transforms([ants.create_ants_transform(translation=(0, 0, -40))]),
        str(path),
    )
    np.testing.assert_allclose(
        motor.plan().jobs["combo"][0].electrodes.points, POINTS[:3], atol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"system": "Talairach"}, "are in Talairach"),
        ({"units": "pixels"}, "their units are 'pixels'"),
        ({"points": POINTS / 1000}, "do not lie on the cortex"),
        ({"units": "cm"}, "do not lie on the cortex"),
        ({"ecs": ["hnad", "none", "none", "none"]}, "holds 'hnad' on line 2"),
    ],
)
def test_a_doubtful_table_is_refused_and_the_maps_are_still_planned(motor, options, words):
    path = add_electrodes(motor, **options)
    plan = motor.plan()
    assert words in plan.faults[0]
    assert str(path) in plan.faults[0]
    assert plan.jobs["combo"][0].electrodes is None
    assert not plan.refused


@pytest.mark.parametrize("who", ["292", "307", "314", "bp"])
def test_real_tables_are_read_or_refused_for_their_space(motor, real_data, who):
    for source in (real_data / "samples" / "electrodes").glob(f"sub-{who}_*"):
        (target := motor.path(source.name.replace(who, "01"), "ieeg", motor.root)).parent.mkdir(
            parents=True, exist_ok=True
        )
        shutil.copyfile(source, target)
    write(path := motor.one("*_electrodes.tsv"), table := read(path).assign(ecs="none"))
    plan = motor.plan()
    if who == "bp":
        assert "Talairach" in plan.faults[0]
    else:
        np.testing.assert_allclose(
            plan.jobs["combo"][0].electrodes.points, table[list("xyz")].dropna()
        )

import shutil

import numpy as np
import pandas as pd
import pytest
from nibabel.affines import from_matvec

from tests.study import SPACE, messages, read, save, write

POINTS = np.array([[40.0, -20, 58], [60, -5, 30], [50, 10, 40], [45, 0, 50]])
TILT = np.array([[1, 0, 0], [0, 0.96, -0.28], [0, 0.28, 0.96]])
OTHER_TEMPLATES = """ICBM452AirSpace fsaverageSym fsLR NIHPD OASIS30AntsOASISAnts Talairach
UNCInfant Other"""


@pytest.fixture
def motor(empty):
    empty.add_run("sub-01_task-motor", task_percent=1.5)
    return empty


def add_electrodes(
    study,
    points=POINTS,
    system=SPACE,
    units="mm",
    ecs=("Hand", "lips, hand", "none", "n/a"),
    **more,
):
    stem = study.path(f"sub-01_ses-implant_space-{system}", "ieeg", study.root)
    write(
        stem.with_name(f"{stem.name}_coordsystem.json"),
        {"iEEGCoordinateSystem": system, "iEEGCoordinateUnits": units, **more},
    )
    table = pd.DataFrame(points, columns=list("xyz")).assign(name=list("abcd"), ECS=ecs)
    return write(stem.with_name(f"{stem.name}_electrodes.tsv"), table)


@pytest.mark.slow
@pytest.mark.parametrize(("units", "mm"), [("mm", 1), ("cm", 10), ("m", 1000)])
def test_units_are_honoured_and_untested_electrodes_left_out(motor, units, mm):
    add_electrodes(motor, POINTS / mm, units=units)
    electrodes = motor.plan().jobs["combo"][0].electrodes
    np.testing.assert_allclose(electrodes.points, POINTS[:3])
    assert electrodes.responses == [("hand",), ("tongue", "hand"), ()]


@pytest.mark.slow
def test_another_column_can_be_named(motor):
    path = add_electrodes(motor)
    write(path, read(path).rename(columns={"ECS": "Stim Result"}))
    assert "has no column 'ecs'" in messages(motor.plan())
    assert motor.plan("--ecs-column", "Stim Result").jobs["combo"][0].electrodes


def placed(study):
    return study.job(analysis="combo").electrodes.points


def add_transform(study, name, **parameters):
    """Returns how ANTs itself moves RAS points by it."""
    ants = pytest.importorskip("ants")
    transform = ants.create_ants_transform(**parameters)
    (path := study.path(name, "anat")).parent.mkdir(parents=True, exist_ok=True)
    stored = ants.compose_ants_transforms([transform]) if name.endswith(".h5") else transform
    ants.write_transform(stored, str(path))
    lps = np.array([-1, -1, 1])
    return lambda points: np.array([transform.apply_to_point(p) for p in points * lps]) * lps


def add_scan(study, name, root, origin=(-80, -90, -60)):
    voxels = np.random.default_rng(list(name.encode())).random((8, 8, 8), np.float32)
    save(study.path(f"{name}.nii.gz", "anat", root), voxels, from_matvec(20 * np.eye(3), origin))
    return str(study.path(f"{name}.nii.gz", "anat", ".").as_posix())


@pytest.fixture
def on_t1w(motor):
    """Adds the anatomy as fMRIPrep writes it, and gives POINTS in the space of its T1w."""
    add_scan(motor, "sub-01_desc-preproc_T1w", motor.preproc)
    add_transform(motor, f"sub-01_from-{SPACE}_to-T1w_mode-image_xfm.h5", translation=(5, 8, -40))
    name = f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5"
    return add_transform(motor, name, translation=(-5, -8, 40))(POINTS)


@pytest.mark.slow
def test_electrodes_on_the_preprocessed_t1w_move_to_the_template(motor, on_t1w):
    add_electrodes(motor, on_t1w, "T1w")
    np.testing.assert_allclose(placed(motor), POINTS[:3], atol=1e-3)
    motor.one(f"*from-{SPACE}_to-T1w*").unlink()
    assert f"from-{SPACE}_to-T1w" in motor.plan().faults[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "prefix"), [("ScanRAS", ""), ("ScanRAS", None), ("ACPC", "bids::"), ("ACPC", "/")]
)
def test_electrodes_on_the_only_t1w_move_to_the_template(motor, on_t1w, system, prefix):
    scan = add_scan(motor, "sub-01_T1w", motor.root)
    intended = {} if prefix is None else {"IntendedFor": prefix + scan}
    add_electrodes(motor, on_t1w, system, **intended)
    np.testing.assert_allclose(placed(motor), POINTS[:3], atol=1e-3)


def test_electrodes_on_one_of_several_t1ws_follow_its_own_transform(motor, on_t1w):
    add_scan(motor, "sub-01_run-1_T1w", motor.root)
    second = add_scan(motor, "sub-01_run-2_T1w", motor.root)
    add_transform(motor, "sub-01_run-1_from-orig_to-T1w_mode-image_xfm.txt")
    name = "sub-01_run-2_from-orig_to-T1w_mode-image_xfm.txt"
    to_second = add_transform(motor, name, matrix=TILT, translation=(12, 0, 3))
    add_electrodes(motor, to_second(on_t1w), "ScanRAS", IntendedFor=[second])
    np.testing.assert_allclose(placed(motor), POINTS[:3], atol=1e-3)
    add_electrodes(motor, to_second(on_t1w), "ScanRAS")
    assert "IntendedFor with one scan" in motor.plan().faults[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sub-01_ses-implant_T1w", "sub-01_ses-implant_ct"])
def test_electrodes_on_a_scan_that_was_not_preprocessed_need_a_transform(motor, on_t1w, name):
    add_scan(motor, "sub-01_T1w", motor.root)
    scan = add_scan(motor, name, motor.root, origin=(-70, -90, -50))
    add_electrodes(motor, on_t1w, "ScanRAS", IntendedFor=scan)
    (fault,) = motor.plan().faults
    assert "from-T1w_to-ScanRAS" in fault
    assert name in fault
    name = "sub-01_from-T1w_to-ScanRAS_mode-image_xfm.mat"
    to_t1w = add_transform(motor, name, matrix=TILT, translation=(12, 0, 3))
    expected = to_t1w(on_t1w) + POINTS - on_t1w
    np.testing.assert_allclose(placed(motor), expected[:3], atol=1e-3)


def test_acpc_is_not_taken_for_a_t1w_whose_origin_lies_elsewhere(motor, on_t1w):
    add_scan(motor, "sub-01_T1w", motor.root)
    add_electrodes(motor, POINTS, "ACPC")
    assert "origin is not the anterior commissure" in motor.plan().faults[0]


@pytest.mark.slow
@pytest.mark.parametrize("system", ["MNI152NLin2009bSym", "MNI152Lin", "MNIColin27", "IXI549Space"])
def test_templates_near_mni152_keep_their_coordinates_with_a_warning(motor, system):
    add_electrodes(motor, system=system)
    np.testing.assert_allclose(placed(motor), POINTS[:3])
    assert "The electrode table is in" in messages(motor.plan())


@pytest.mark.slow
@pytest.mark.parametrize("system", ["MNI305", "fsaverage", "fsaverage5"])
def test_mni305_moves_as_in_freesurfers_own_example(motor, system):
    add_electrodes(motor, np.vstack([[10, -20, 35], POINTS[1:]]), system)
    np.testing.assert_allclose(placed(motor)[0], [10.695, -18.409, 36.137], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("system", OTHER_TEMPLATES.split())
def test_other_templates_are_refused_with_the_missing_transform(motor, system):
    add_electrodes(motor, system=system)
    assert f"from-T1w_to-{system}_" in motor.plan().faults[0]


def test_a_table_that_can_be_placed_is_preferred(motor):
    add_electrodes(motor, system="Talairach")
    add_electrodes(motor, system="MNI152Lin")
    np.testing.assert_allclose(placed(motor), POINTS[:3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"system": "Pixels", "units": "pixels"}, "no transform takes a photograph"),
        ({"units": "pixels"}, "their units are 'pixels'"),
        ({"points": POINTS / 1000}, "do not lie on the cortex"),
        ({"units": "cm"}, "do not lie on the cortex"),
        ({"ecs": ["none", "no hand", "none", "none"]}, "holds 'no hand' on line 3"),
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


@pytest.mark.slow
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

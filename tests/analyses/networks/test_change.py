import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial import KDTree

from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.analyses.networks.change import VOLUMES, changed_share, compare_visits
from bids_mrfparc.analyses.networks.change_pairs import Pair, visit_pairs
from bids_mrfparc.analyses.networks.change_report import change_sections, group_change_sections
from bids_mrfparc.analyses.networks.change_visit import read_visit
from bids_mrfparc.analyses.networks.methods.change import Fate, Nodes, find_change
from bids_mrfparc.analyses.networks.methods.patterns import measure_pattern
from bids_mrfparc.analyses.networks.steps import add_uncoupled
from bids_mrfparc.derivatives.records import Names, Record, finished_records
from bids_mrfparc.methods.denoise import denoise
from bids_mrfparc.reports.page import render
from bids_mrfparc.session.products import Uncoupled
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.simulate.scans import simulate_scan
from bids_mrfparc.spaces.grid import Grid, Volume
from tests.study import N_VOLUMES, SPACE, Study, patient, read

QUICK = ("--analyses", "networks", "--methods", "softmrf")
GRID = patient().template.grid
POINTS = GRID.coordinates().reshape(*GRID.shape, 3)
# In the hemisphere that has no lesion.
HEALTHY = -np.sign(POINTS[patient().lesion][:, 0].mean())
CAVITY = np.linalg.norm(POINTS - [HEALTHY * 40, 30, 24], axis=-1) < 16
UNSEEN = POINTS[..., 2] < -24


def made_up(session, run="1", atlas="Yeo17", lesion=None, **settings):
    source = {"sub": "01", "ses": session, "task": "rest", "run": run, "space": SPACE}
    content = {
        "Entities": Names(source, {}, {}).stored,
        "Atlas": {"Name": atlas, "Checksum": atlas},
        "Settings": {"smoothing": 6} | settings,
        "Lesion": {"Mask": lesion} if lesion else None,
    }
    return Record(Path(), Path("func", "networks.json"), content, Networks())


def sessions(*records):
    return [(*pair.sessions, *pair.differences) for pair in visit_pairs(records)]


def test_each_visit_is_paired_with_the_one_before_and_the_last_with_the_first():
    assert sessions(made_up("1"), made_up("1", run="2")) == []
    assert sessions(made_up("postop"), made_up("preop")) == [("preop", "postop")]
    assert sessions(*map(made_up, ("10", "2", "1"))) == [("1", "2"), ("2", "10"), ("1", "10")]


def test_a_visit_that_was_mapped_differently_is_named_and_passed_over():
    assert sessions(made_up("1"), made_up("2", smoothing=4), made_up("3", mask="own")) == [
        ("1", "2", "smoothing 6 and 4"),
        ("2", "3", "smoothing 4 and 6"),
        ("1", "3"),
    ]


def test_results_are_paired_within_their_atlas_and_run():
    records = [made_up(s, run, atlas) for s in "12" for run in "12" for atlas in ("Yeo17", "Yeo7")]
    assert visit_pairs(records) == list(map(Pair, records[:4], records[4:]))


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [("a", None, "later visit has no"), (None, "a", "earlier visit has no"), ("a", "a", "both")],
)
def test_masks_that_cannot_show_a_loss_get_a_caution(before, after, words):
    (caution,) = Pair(made_up("1", lesion=before), made_up("2", lesion=after)).cautions()
    assert words in caution


@pytest.fixture(scope="module")
def operated(tmp_path_factory):
    """Each visit is run by its own job. The second has a cavity, and misses the brain's base."""
    study = Study(tmp_path_factory.mktemp("operated"))
    for run, (session, lesion) in enumerate(
        {"preop": patient().lesion, "postop": patient().lesion | CAVITY}.items()
    ):
        study.add_run(f"sub-01_ses-{session}_task-rest", run=run)
        study.add_lesion(f"sub-01_ses-{session}_space-{SPACE}_label-L_mask", lesion)
    study.change_bold(lambda bold: bold * ~UNSEEN[..., None], "*postop*_bold.nii.gz")
    for session in ("preop", "postop"):
        study.run(*QUICK, "--session-label", session).ok()
    return study


def only_pair(out):
    (pair,) = visit_pairs(finished_records(out, "01", [Networks()]))
    return pair


def page(sections):
    return render("page.html", [Networks()], title="", sections=sections, methods=[])


@pytest.mark.slow
def test_a_resection_is_told_from_missing_signal_and_from_change(operated):
    comparison = compare_visits(only_pair(operated.out))
    fates, table = comparison.fates.data, comparison.table
    assert np.array_equal(fates == Fate.LESION, CAVITY & (fates > 0))
    assert set(fates[UNSEEN]) == {0, Fate.NO_SIGNAL}
    assert np.sum(fates[~UNSEEN] == Fate.NO_SIGNAL) < 0.01 * np.count_nonzero(fates)
    assert np.isin(fates, [Fate.MOVED, Fate.ALTERED]).sum() < 0.02 * np.count_nonzero(fates)
    assert table[list(VOLUMES.values())].sum(axis=1).tolist() == pytest.approx(table["earlier_ml"])
    lost = table[table["finding"].str.contains("lost to the lesion or resection")]
    assert set(lost["side"]) == {"right" if HEALTHY > 0 else "left"}
    assert lost["lesion_ml"].sum() == pytest.approx(GRID.voxel_ml * np.sum(fates == Fate.LESION))


@pytest.mark.slow
def test_the_page_and_the_group_table_hold_the_same_figures(operated):
    outcome = operated.run(level="group").ok()
    table = read(outcome.one("group_change.tsv"))
    assert set(zip(table["earlier_session"], table["session"], strict=True)) == {
        ("preop", "postop")
    }
    assert set(table.columns[5:]) - {"index", "name", "variant", "source"} <= set(
        outcome.json("group_change.json")
    )
    own = page(Networks().report_across(finished_records(operated.out, "01", [Networks()])))
    group = page(group_change_sections(operated.out, outcome.json("group.json")))
    assert "Change from ses-preop to ses-postop" in own
    assert "could not be drawn" not in own
    for text in (own, group):
        assert f"<td>{table['lesion_ml'].sum():.1f}</td>" in text
        assert f"{changed_share(table):.1%}" in text


def with_arrays(operated, tmp_path, change):
    """The pair in a copy of the folder, with `change` made to the later visit's arrays."""
    pair = only_pair(shutil.copytree(operated.out, tmp_path / "out"))
    with np.load(path := pair.later.file("qc.npz")) as arrays:
        changed = change(dict(arrays))
    np.savez(path, **changed)
    return pair


@pytest.mark.slow
def test_uncoupled_cortex_is_not_assessed(operated, tmp_path):
    later = read_visit(only_pair(operated.out).later)
    behind = Uncoupled(*[Volume(POINTS[..., 1] < -70, GRID)] * 2, "bids::mask")
    result = SimpleNamespace(
        domain=later.domain, nodes=later.indices, qc={}, provenance={"Sources": []}
    )
    result.atlas, result.summary = SimpleNamespace(ids=[1], names=["all"]), {"Warnings": []}
    result.maps = [SimpleNamespace(labels=0 * later.indices, measures={})]
    add_uncoupled(result, [behind])
    fates = compare_visits(with_arrays(operated, tmp_path, lambda qc: qc | result.qc)).fates.data
    assert np.array_equal(fates == Fate.UNCOUPLED, behind.mask.data & ~UNSEEN & (fates > 0))


@pytest.mark.slow
def test_a_result_without_its_noise_says_so_on_the_page_and_in_the_group(operated, tmp_path):
    pair = with_arrays(
        operated, tmp_path, lambda qc: {k: v for k, v in qc.items() if "pattern" not in k}
    )
    assert "did not keep its split-half noise" in page(change_sections([pair.earlier, pair.later]))
    outcome = operated.run(level="group", out=tmp_path / "out").ok()
    table = read(outcome.one("group_change.tsv"))
    assert set(table["finding"]) == {"not compared"}
    assert table["moved_ml"].isna().all()
    group = page(group_change_sections(outcome.out, outcome.json("group.json")))
    assert "did not keep its split-half noise" in group

    pair.later.file("qc.npz").write_bytes(b"PK\x03\x04 cut short")
    assert "is damaged" in compare_visits(pair).refusal


@pytest.mark.slow
def test_unlike_results_are_not_compared(operated):
    pair = only_pair(operated.out)
    settings = pair.later["Settings"] | {"denoise": "36p"}
    later = replace(pair.later, content=pair.later.content | {"Settings": settings})
    comparison = compare_visits(Pair(pair.earlier, later))
    assert comparison.fates is None
    assert "denoise compcor and 36p" in comparison.refusal


@pytest.mark.slow
def test_a_change_of_grid_is_no_change_in_the_patient(operated, empty):
    """The finer grid comes first, so the same mask is larger at the later visit."""
    path = empty.add_run("sub-01_ses-baseline_task-rest")
    bold = simulate_scan(np.random.default_rng(9), patient(), N_VOLUMES, 2.0).bold
    fine = Grid.of((42, 50, 42), from_matvec(4.4 * np.eye(3), [-91, -125, -73]))
    rows = GRID.nearest(fine.coordinates())
    image = fine.image(bold.reshape(-1, N_VOLUMES)[rows].reshape(*fine.shape, -1))
    path.unlink()
    nib.save(image, path.with_suffix(""))
    empty.one("*brain_mask.nii.gz").unlink()
    lesion = ndimage.binary_erosion(Volume(patient().lesion, GRID).on(fine))
    empty.add_lesion(f"sub-01_space-{SPACE}_label-L_mask", lesion, fine.affine)
    (first,) = finished_records(empty.run(*QUICK).ok().out, "01", [Networks()])
    table = compare_visits(Pair(first, only_pair(operated.out).earlier)).table
    assert table["lesion_ml"].sum() == 0
    assert changed_share(table) < 0.02
    assert table["no_signal_ml"].sum() < 0.05 * table["earlier_ml"].sum()
    assert table["stable_ml"].sum() > 0.7 * table["earlier_ml"].sum()


@pytest.mark.slow
def test_halves_of_a_real_scan_show_no_change_and_a_moved_network_is_found(real_data):
    image = nib.load(next(real_data.rglob(f"sub-forrest*{SPACE}_desc-preproc_bold.nii.gz")))
    grid = Grid.of(image.shape, image.affine)
    assert grid.matches(template(3.0).grid)
    atlas = template(3.0).atlas.ravel()
    bold = grid.orient(image.get_fdata(dtype=np.float32)).reshape(len(atlas), -1)
    inside = np.flatnonzero((atlas > 0) & (bold.min(axis=1) > 0.2 * bold[atlas > 0].mean()))
    nodes = Nodes(grid.coordinates(inside), atlas[inside] - 1, grid.sizes(inside))
    first, second = (
        denoise(
            half,
            keep=np.ones(78, bool),
            regressors=np.zeros((78, 0)),
            tr=2.0,
            band=(0.01, 0.1),
            n_dummy=0,
        )
        for half in np.split(bold[inside], 2, axis=1)
    )
    earlier = measure_pattern(first, nodes.coords)
    fates = find_change(earlier, measure_pattern(second, nodes.coords), nodes).fates
    assert np.isin(fates, [Fate.MOVED, Fate.ALTERED]).mean() < 0.02
    assert np.mean(fates == Fate.STABLE) > 0.8

    hand = (nodes.labels == 2) & (nodes.coords[:, 0] < 0)
    source = KDTree(nodes.coords).query(nodes.coords - [0, 10, 0])[1]
    second[hand | hand[source]] = second[source[hand | hand[source]]]
    change = find_change(earlier, measure_pattern(second, nodes.coords), nodes)
    moved = hand & (change.fates == Fate.MOVED)
    assert moved.sum() > 0.3 * hand.sum()
    assert change.shifts[moved].mean(axis=0) == pytest.approx([0, 10, 0], abs=4)

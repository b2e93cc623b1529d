import gzip
import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

from bids_mrfparc.analyses.networks.options import DEFAULT_METHODS
from bids_mrfparc.methods.glm import responses
from tests.study import (
    ATLAS_ONLY,
    N_VOLUMES,
    NETWORKS_ONLY,
    SPACE,
    Study,
    patient,
    read,
    save,
    scan,
    validator_errors,
    write,
)

pytestmark = pytest.mark.slow

LESION, ATLAS = patient().lesion, patient().template.atlas
COLUMNS = (
    "index name color n_voxels volume_ml cohesion retention fragmentation coverage lesion_overlap"
)


def assert_labelled(labels, expected):
    """Beyond the atlas, only cortex that the lesion may have pushed there has a label."""
    pushed = (ATLAS == 0) & ~LESION & (distance_transform_edt(~LESION, 6) <= 45)
    np.testing.assert_array_equal((labels > 0)[~pushed], expected[~pushed])


def assert_same_maps(a, b):
    for method in DEFAULT_METHODS:
        np.testing.assert_array_equal(a.labels(method), b.labels(method))


def test_the_files_have_the_designed_names_and_sidecars(clean):
    stem = f"sub-01/func/sub-01_task-rest_space-{SPACE}"
    names = [f"{stem}_label-L_mask.nii.gz"] + [
        f"{stem}_atlas-Yeo2011_seg-17n_desc-{method}_{ending}"
        for method in DEFAULT_METHODS
        for ending in ("dseg.nii.gz", "dseg.tsv", "timeseries.tsv", "relmat.tsv")
    ]
    for name in names:
        assert (clean.out / name).is_file()
        sidecar = json.loads((clean.out / f"{name.partition('.')[0]}.json").read_text())
        assert sidecar["Sources"]
        assert sidecar["Settings"]["beta"] == -0.5
    for name in (
        "README",
        ".bidsignore",
        "atlas-Yeo2011_description.json",
        "logs/CITATION.md",
        "logs/CITATION.bib",
    ):
        assert (clean.out / name).stat().st_size
    assert clean.json("dataset_description.json")["OutputFormatVersion"] == 1
    assert not clean.all(".tmp*")
    assert not clean.all("*.html")


def test_the_tables_describe_the_maps(clean):
    table, labels = clean.table(), clean.labels()
    assert set(COLUMNS.split()) <= set(table)
    assert_labelled(labels, (ATLAS > 0) & ~LESION)
    np.testing.assert_array_equal(table["n_voxels"], np.bincount(labels.ravel())[1:])
    np.testing.assert_allclose(table["volume_ml"], table["n_voxels"] * 0.216)
    np.testing.assert_allclose(
        table["lesion_overlap"], [LESION[k == ATLAS].mean() for k in range(1, 18)], atol=1e-6
    )
    np.testing.assert_allclose(
        clean.table("mrf_relmat"), clean.table("mrf_timeseries").corr(), atol=1e-5
    )
    header = nib.load(clean.one("*desc-mrf_dseg.nii.gz")).header
    assert header["qform_code"] == header["sform_code"] > 0
    np.testing.assert_allclose(header.get_qform(), header.get_sform())


def test_lesion_signal_changes_nothing_outside_it(study, clean):
    noise = 1e4 * np.random.default_rng(0).standard_normal((*LESION.shape, N_VOLUMES), np.float32)
    study.change_bold(lambda bold: np.where(LESION[..., None], noise, bold))
    outcome = study.run().ok()
    assert_same_maps(outcome, clean)
    assert outcome.table("mrf_timeseries").equals(clean.table("mrf_timeseries"))


@given(
    axes=st.permutations(range(3)),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 3),
    dtype=st.sampled_from(["<i2", ">i2", ">u2", "<i4", "<f4", ">f8"]),
    kind=st.sampled_from([nib.Nifti1Image, nib.Nifti2Image]),
    slope=st.sampled_from([1, 0.5]),
    packed=st.booleans(),
)
@settings(max_examples=6)
def test_the_same_values_in_another_form_give_the_same_maps(
    tmp_path_factory, clean, axes, flips, dtype, kind, slope, packed
):
    study = Study(tmp_path_factory.mktemp("form")).add_patient()
    turned = nib.load(path := study.one("*_bold.nii.gz")).as_reoriented(np.transpose([axes, flips]))
    stored = ((turned.get_fdata() + 8) / slope).astype(dtype)
    header = kind(
        stored, turned.affine + 1e-5, kind.header_class(endianness=dtype[0]), dtype=dtype
    ).header
    header.set_slope_inter(slope, -8)
    header.set_data_offset(1024)
    raw = header.binaryblock.ljust(1024, b"\0") + stored.tobytes("F")
    path.unlink()
    (path if packed else path.with_suffix("")).write_bytes(gzip.compress(raw, 1) if packed else raw)
    assert_same_maps(study.run("--analyses", "networks").ok(), clean)


def test_results_do_not_depend_on_the_number_of_processes(study, clean):
    study.add_patient("02", seed=1)
    outcome = study.run("--nprocs", 3).ok()
    for path in clean.all("*.nii.gz") + clean.all("*.tsv"):
        assert outcome.one(path.name).read_bytes() == path.read_bytes()


def test_voxels_without_signal_get_zero_and_lower_the_coverage(study):
    study.one("*brain_mask.nii.gz").unlink()
    missing = np.isin(ATLAS, [1, 2, 3]) | (np.indices(ATLAS.shape)[2] < 10)

    def spoil(bold):
        bold[ATLAS == 1, 7], bold[ATLAS == 2, 9], bold[ATLAS == 3], bold[:, :, :10] = (
            np.nan,
            np.inf,
            500,
            0,
        )
        return bold

    study.change_bold(spoil)
    outcome = study.run("--lesion", "ignore").ok()
    np.testing.assert_array_equal(outcome.labels() > 0, (ATLAS > 0) & ~missing)
    table = outcome.table()
    np.testing.assert_allclose(
        table["coverage"], [1 - missing[k == ATLAS].mean() for k in range(1, 18)], atol=1e-6
    )
    assert table["cohesion"].isna().tolist() == [True] * 3 + [False] * 14
    assert "Poor coverage" in outcome.log
    assert "Lost network" in outcome.log


def test_a_spike_in_a_censored_volume_leaves_no_trace(study, clean):
    censored = scan().confounds["framewise_displacement"] > 0.5
    assert censored.any()
    study.change_bold(lambda bold: np.where(censored, bold[::-1] * 9, bold))
    assert study.run().ok().table("mrf_timeseries").equals(clean.table("mrf_timeseries"))


def test_runs_on_other_grids_and_trs_are_joined(study):
    study.add_run("sub-01_task-rest_acq-fast", run=1, tr=1.0)
    path = study.add_run("sub-01_task-rest_acq-moved", run=2)
    image = nib.load(path)
    save(path, image.slicer[1:, :-1].as_reoriented([[1, -1], [0, 1], [2, 1]]))
    joined = study.run().ok()
    runs = joined.json()["Runs"]
    assert sorted(run["RepetitionTime"] for run in runs) == [1, 2, 2]
    assert len(joined.table("mrf_timeseries")) == sum(
        run["Seconds"] / run["RepetitionTime"] for run in runs
    )

    apart = study.run(
        *NETWORKS_ONLY, "--methods", "liu", "--per-run", out=study.out.with_name("apart")
    ).ok()
    inside, truth = (joined.labels() > 0) & (patient().networks > 0), patient().networks
    alone = [nib.as_closest_canonical(nib.load(p)) for p in apart.all("*desc-liu_dseg.nii.gz")]
    assert len(alone) == 3
    best = max(
        np.mean(i.get_fdata()[inside] == truth[inside]) for i in alone if i.shape == truth.shape
    )
    assert np.mean(joined.labels("liu")[inside] == truth[inside]) > best


def test_a_run_with_other_voxels_is_resampled_to_the_finest(empty):
    empty.add_run("sub-01_task-rest_run-1", voxel_mm=6.0)
    fine = nib.load(empty.add_run("sub-01_task-rest_run-2", voxel_mm=4.0))
    outcome = empty.run("--methods", "atlas").ok()
    assert nib.load(outcome.one("*_dseg.nii.gz")).shape == fine.shape[:3]
    # A run that was put in the wrong place would not follow its own networks' signals.
    alone = empty.run(*ATLAS_ONLY, "--per-run", out=empty.out.with_name("apart")).ok()
    first = alone.table("atlas_timeseries", "sub-01_task-rest_run-1")
    assert outcome.table("atlas_timeseries")[: len(first)].corrwith(first).min() > 0.85


def test_task_runs_stand_in_with_their_response_removed(empty):
    empty.add_run("sub-01_task-motor", task_percent=20)
    outcome = empty.run("--analyses", "networks", "--methods", "atlas").ok()
    assert "task runs stand in" in outcome.log
    made = scan(task_percent=20)
    kept = ~(made.confounds["framewise_displacement"] > 0.5)
    finger = responses(made.events, 2.0 * np.arange(N_VOLUMES))[kept, 0]
    assert abs(np.corrcoef(outcome.table("atlas_timeseries")["SomMotA"], finger)[0, 1]) < 0.05


def test_a_bad_participant_gets_no_output_and_the_others_finish(study):
    study.add_patient("02").add_run("sub-01_ses-b_task-rest")
    path = study.one("sub-01_ses-b*_bold.nii.gz")
    path.write_bytes(path.read_bytes()[:-1000])
    outcome = study.run("--nprocs", 2).refused("cut off or damaged", path, "Copy the file again")
    assert outcome.log.count("ERROR") == 1
    assert outcome.labels(prefix="sub-02").any()


def test_a_second_run_recomputes_only_what_a_change_affects(study, tmp_path):
    def steps(*flags):
        log = study.run("-v", "-w", tmp_path / "work", *flags).ok().log
        return {
            line.split("running ")[1].partition("_")[0]
            for line in log.splitlines()
            if "running " in line
        }

    everything = steps()
    assert {"atlas", "lesion", "read", "denoise", "mrf", "liu", "write"} <= everything
    assert steps() == {"write"}
    changed = steps("--beta", -2)
    assert "mrf" in changed
    assert not changed & {"lesion", "read", "denoise"}
    changed = steps("--beta", -2, "--bandpass", 0.01, 0.09)
    assert {"denoise", "mrf"} <= changed
    assert "read" not in changed

    study.add_lesion(f"sub-01_space-{SPACE}_label-L_mask", LESION[::-1])
    assert {"lesion", "read", "denoise", "mrf"} <= steps()
    np.testing.assert_array_equal(
        study.run("-w", tmp_path / "work").labels() > 0, (ATLAS > 0) & ~LESION[::-1]
    )


def test_a_rerun_with_other_settings_leaves_no_stale_file(study):
    study.run(report=True).ok()
    outcome = study.run("--methods", "mrf", "--lesion", "ignore").ok()
    assert outcome.all("*_atlas-*.nii.gz") == [outcome.one("*desc-mrf_dseg.nii.gz")]
    assert not outcome.all("*label-L_mask*")
    assert not outcome.all("*.html")
    assert not outcome.all("*.png") + outcome.all("*.pdf")


def test_a_formula_stays_text_in_tables(study, tmp_path):
    names = write(tmp_path / "names.tsv", "index\tname\n1\t=1+1\n2\t<script>\n")
    outcome = study.run("--atlas-labels", names, *ATLAS_ONLY).ok()
    assert read(outcome.one("*desc-atlas_dseg.tsv"))["name"][:2].tolist() == ["'=1+1", "<script>"]


def test_the_validator_finds_no_error(empty):
    for label in ("01", "02"):
        empty.add_run(f"sub-{label}_ses-a_task-rest", f"{SPACE}_res-2")
        empty.add_run(f"sub-{label}_ses-a_task-motor", f"{SPACE}_res-2", task_percent=1.5)
        empty.add_lesion(f"sub-{label}_space-{SPACE}_label-L_mask")
    empty.add_run("sub-02_ses-b_task-motor", "MNIPediatricAsym_cohort-2", task_percent=1.5)
    empty.run("--write-graph").ok()
    empty.run("--reports-only", "--participant-label", "01", report=True).ok()
    empty.run(level="group", report=True).ok()
    assert validator_errors(empty.out) == []

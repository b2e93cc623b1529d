"""What gets preprocessed. The scans here are never registered, so they hold no head."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec

from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli.main import main
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.derivatives.preproc import producing
from bids_mrfparc.preproc import planner as raw_plan
from bids_mrfparc.settings import LesionOptions, Selection
from tests.raw_phantom import save
from tests.study import settings_for, write

RUN, T1W = "func/sub-1_task-rest_bold.nii", "anat/sub-1_T1w.nii"
ASL, CONTEXT, EVENTS = "perf/sub-1_asl.nii", "perf/sub-1_aslcontext.tsv", "perf/sub-1_events.tsv"
EPI = "fmap/sub-1_dir-PA_epi.nii"
SPACE = "MNI152NLin2009cAsym"
DONE = f"+func/sub-1_task-rest_space-{SPACE}_desc-preproc_bold.nii"
ANATOMY = ["+anat/sub-1_desc-preproc_T1w.nii", "+anat/sub-1_desc-brain_mask.nii"]
ANATOMY += [f"+anat/sub-1_from-T1w_to-{SPACE}_mode-image_xfm.h5"]
GRID = from_matvec(2 * np.eye(3), [-8] * 3)
ON_FLAIR = ["anat/sub-1_FLAIR.nii", "anat/sub-1_label-L_desc-FLAIRlesion_mask.nii"]


@pytest.fixture(autouse=True)
def no_templates(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    monkeypatch.setattr(raw_plan, "find_spec", lambda name: True)


def build(root, names, **sidecar):
    """A name that starts with + is in fMRIPrep's folder."""
    for name in names:
        dataset = root / "bids" / ("derivatives/fmriprep" if name.startswith("+") else "")
        path = dataset / "sub-1" / name.lstrip("+")
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(("bold.nii", "asl.nii")):
            save(
                path, np.ones((8, 8, 9, 4), np.int16), np.eye(4), **{"RepetitionTime": 2, **sidecar}
            )
        elif name.endswith(".nii"):
            save(
                path,
                np.ones((9, 9, 9), np.int16),
                from_matvec(np.diag([2, 2, 3 if "FLAIR" in name else 2]), [-8] * 3),
            )
        else:
            path.write_text("volume_type\n" + "label\ncontrol\n" * 2)
    return root / "bids"


def plan(root, names, sidecar=None, **options):
    bids = build(root, names, **sidecar or {})
    return raw_plan.plan_raw(
        find_datasets(bids), "1", replace(settings_for(bids, root / "out"), **options), ANALYSES
    )


CASES = {
    "raw": ([RUN, T1W], {}, ["T1w", "task-rest_bold"]),
    "no T1w": ([RUN], {}, ["task-rest_bold"]),
    "done": ([RUN, T1W, DONE], {}, []),
    "done on the surface": (
        [RUN, T1W, "+func/sub-1_task-rest_space-fsLR_den-91k_bold.dtseries.nii"],
        {},
        [],
    ),
    "done with other padding": (
        [RUN.replace("_bold", "_run-01_bold"), DONE.replace("_sp", "_run-1_sp")],
        {},
        [],
    ),
    "always": ([RUN, T1W, DONE, *ANATOMY], {"preprocess": "always"}, ["T1w", "task-rest_bold"]),
    "never": ([RUN, T1W], {"preprocess": "never"}, []),
    "one run left": (
        [RUN, RUN.replace("rest", "hand"), T1W, DONE, *ANATOMY],
        {},
        ["task-hand_bold"],
    ),
    "not selected": (
        [RUN, RUN.replace("rest", "hand")],
        {"selection": Selection(tasks=("hand",))},
        ["task-hand_bold"],
    ),
    "FLAIR lesion beside fMRIPrep": ([RUN, T1W, DONE, *ANATOMY, *ON_FLAIR], {}, ["lesion"]),
    "T1w lesion beside fMRIPrep": (
        [RUN, T1W, DONE, *ANATOMY, ON_FLAIR[0], "anat/sub-1_label-L_mask.nii"],
        {},
        [],
    ),
    "ASL under CO2": ([ASL, CONTEXT, EVENTS, T1W], {}, ["T1w", "asl"]),
    "resting ASL": ([ASL, CONTEXT, T1W, RUN, DONE], {}, []),
    "echoes": (
        [RUN.replace("_bold", f"_echo-{i}_bold") for i in (1, 2, 3)],
        {},
        ["task-rest_bold"],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("names", "options", "expected"), CASES.values(), ids=CASES)
def test_only_what_is_needed_is_preprocessed(tmp_path, names, options, expected):
    found = plan(tmp_path, names, **options)
    assert found.fault is None
    assert [product.name.removeprefix("sub-1_") for product in found.to_make] == expected


@pytest.mark.parametrize(
    ("choice", "names", "expected"),
    [
        ("auto", [RUN, T1W, EPI], "opposite phase encoding"),
        ("anatomy", [RUN, T1W, EPI], "opposite phase encoding"),
        ("never", [RUN, T1W, EPI], "not corrected"),
        ("auto", [RUN, T1W], "not corrected"),
        ("anatomy", [RUN, T1W], "registration to the T1w"),
        ("anatomy", [RUN], "not corrected"),
    ],
)
def test_the_flag_and_the_scans_decide_the_correction(tmp_path, capsys, choice, names, expected):
    bids = build(tmp_path, names, PhaseEncodingDirection="j", TotalReadoutTime=0.04)
    if EPI in names:
        sidecar = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04, "IntendedFor": RUN}
        write((bids / "sub-1" / EPI).with_suffix(".json"), sidecar)
    arguments = [str(bids), str(tmp_path / "out"), "participant", "--dry-run"]
    assert main([*arguments, "--distortion-correction", choice]) == 0
    assert f"distortion: {expected}" in capsys.readouterr().out


def test_a_run_whose_sidecar_lacks_the_sign_goes_without_its_field_map(tmp_path):
    build(tmp_path, [EPI])
    write((tmp_path / "bids/sub-1" / EPI).with_suffix(".json"), {"IntendedFor": RUN})
    found = plan(tmp_path, [RUN, T1W], {"PhaseEncodingAxis": "j"}, distortion_correction="anatomy")
    (visit,) = found.visits
    assert found.fault is None and visit.runs[0].correction.axis == 1
    assert any("needs PhaseEncodingDirection" in note.text for note in visit.runs[0].notes)
    assert not any("PhaseEncodingDirection" in note.text for note in visit.notes)


def test_a_run_left_over_goes_to_the_space_of_the_others(tmp_path):
    assert plan(tmp_path, CASES["one run left"][0]).visits[0].space == SPACE


def test_always_sets_the_other_series_aside(tmp_path):
    assert [path.name for path in plan(tmp_path, [RUN, DONE], preprocess="always").replaced] == [
        DONE[6:]
    ]


def test_each_session_takes_its_own_t1w_and_registers_another_sessions_lesion(tmp_path):
    names = [
        f"ses-{s}/{name.replace('sub-1', f'sub-1_ses-{s}')}" for s in "ab" for name in (RUN, T1W)
    ]
    a, b = plan(tmp_path, [*names, "ses-a/anat/sub-1_ses-a_label-L_mask.nii"]).visits
    assert (a.anatomy.file.get("ses"), b.anatomy.file.get("ses")) == ("a", "b")
    assert a.lesion is None and b.lesion.scan == a.anatomy.file


@pytest.mark.parametrize("name", ["T1w_lesion-manual", "lesion_T1w", "T1w_label-lesion_roi"])
def test_a_mask_with_t1w_in_its_name_is_not_preprocessed_as_the_t1w(tmp_path, name):
    (visit,) = plan(tmp_path, [RUN, T1W, f"anat/sub-1_{name}.nii"]).visits
    assert visit.anatomy.file.path.name == "sub-1_T1w.nii" and visit.lesion is None
    assert visit.placed.path.name == f"sub-1_{name}.nii"


def test_templateflows_template_serves_when_it_is_on_disk(tmp_path):
    for ending in ("T1w", "desc-brain_mask"):
        name = f"tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym_res-01_{ending}.nii.gz"
        save(tmp_path / "templateflow" / name, np.ones((9, 9, 9), np.int16), np.eye(4))
    assert plan(tmp_path, [RUN, T1W]).visits[0].space == "MNI152NLin6Asym"


FAULTS = {
    "milliseconds": ([RUN], {"SliceTiming": list(range(0, 900, 100))}, "not a list of seconds"),
    "too few slice times": ([RUN], {"SliceTiming": [0, 1]}, "2 entries, but the run has 9 slices"),
    "slice times as text": ([RUN], {"SliceTiming": "interleaved"}, "not a list of seconds"),
    "no such direction": (
        [RUN],
        {"SliceTiming": [0] * 9, "SliceEncodingDirection": "z"},
        "not i, j, k",
    ),
    "no ASL context": ([ASL, EVENTS], {}, "no aslcontext.tsv"),
    "native lesion and no T1w": ([RUN, *ON_FLAIR], {}, "no T1w to carry it"),
    "lesion on a DWI": (
        [RUN, T1W, "anat/sub-1_desc-dwilesion_mask.nii"],
        {},
        "its scan is missing",
    ),
    "two T1w on one grid": (
        [RUN, *(T1W.replace("_T", f"_run-{n}_T") for n in (1, 2)), "anat/sub-1_label-L_mask.nii"],
        {},
        "not clear",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("names", "sidecar", "cause"), FAULTS.values(), ids=FAULTS)
def test_bad_input_is_refused_before_any_work(tmp_path, names, sidecar, cause):
    fault = plan(tmp_path, names, sidecar).fault
    assert cause in fault and str(tmp_path) in fault


def test_another_programs_folder_is_not_written_to(tmp_path):
    (tmp_path / "out/derivatives/preproc").mkdir(parents=True)
    (tmp_path / "out/derivatives/preproc/dataset_description.json").write_text(
        json.dumps({"Name": "Mine"})
    )
    assert "did not write" in plan(tmp_path, [RUN]).fault


def test_without_the_extra_raw_data_get_the_install_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(raw_plan, "find_spec", lambda name: None)
    assert main([str(build(tmp_path, [RUN, T1W])), str(tmp_path / "out"), "participant"]) == 1
    assert (
        "pip install 'bids-mrfparc[raw]'" in capsys.readouterr().err
        and not (tmp_path / "out").exists()
    )


def test_without_the_extra_a_mask_on_another_scan_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(raw_plan, "find_spec", lambda name: None)
    fault = plan(tmp_path, [T1W, DONE, *ANATOMY, *ON_FLAIR]).fault
    assert "pip install 'bids-mrfparc[raw]'" in fault and all(name in fault for name in ON_FLAIR)


def finish(found, cited):
    """Write the products, and the record of a result that was made from them if `cited`."""
    for product in found.to_make:
        with producing(product, {}, {"Anatomy": "sub-1_T1w"}) as bundle:
            write(bundle.root / product.path(f"{product.kind}.nii"), product.fingerprint)
    run = found.products[-1]
    record = {"Sources": [run.file("bold.nii").uri] if cited else []}
    record["Entities"] = {"source": {"sub": "1"}, "atlas": {}, "grid": {}}
    write(run.root.parents[1] / "sub-1" / "func" / "sub-1_networks.json", record)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["labels", "seed", "mask"])
def test_what_a_result_was_made_from_is_never_replaced(tmp_path, change):
    def folders(names, **options):
        found = plan(tmp_path, names, **options)
        return found, {product.root.name for product in found.products}

    names = [RUN, T1W, "anat/sub-1_label-L_mask.nii"]
    finish(plan(tmp_path, names), cited=False)
    variant = {"labels": {"lesion": LesionOptions(labels=(1,))}, "seed": {"random_seed": 1}}
    options = variant.get(change, {})
    if change == "mask":
        save(tmp_path / "bids" / "sub-1" / names[2], np.tri(9)[:, :, None] * np.ones(9), GRID)
    first, where = folders([], **options)
    assert where == {"preproc"}

    finish(first, cited=True)
    second, where = folders(names)
    assert where == {"preproc-2"} and second.to_make == second.products
    finish(second, cited=True)
    again, where = folders(names)
    assert where == {"preproc-2"} and not again.to_make and not first.to_make


def test_a_scan_with_no_head_fails_with_its_name_and_leaves_no_image(tmp_path, capsys):
    assert main([str(build(tmp_path, [RUN])), str(tmp_path / "out"), "participant"]) == 1
    assert RUN in capsys.readouterr().err and not list((tmp_path / "out").rglob("*.nii.gz"))


@pytest.mark.slow
def test_planning_does_not_import_ants(tmp_path):
    code = "import sys; from bids_mrfparc.cli.main import main; main(sys.argv[1:]); "
    code += "sys.exit('ants' in sys.modules)"
    arguments = [build(tmp_path, [RUN, T1W, DONE]), tmp_path / "out", "participant", "--dry-run"]
    result = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True
    )
    assert result.returncode == 0 and "sub-1" in result.stdout

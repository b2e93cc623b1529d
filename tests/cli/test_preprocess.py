from contextlib import ExitStack

import pytest

from bids_mrfparc import locks
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli import preprocess as stage
from bids_mrfparc.cli.progress import Display
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.derivatives.preproc import producing
from bids_mrfparc.preproc import planner
from tests.preproc.test_plan import RUN, T1W, build
from tests.study import settings_for, write


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "folders"), [(0, ["preproc"]), (1, ["preproc", "preproc-2"])])
def test_a_second_job_waits_for_the_firsts_results_and_then_chooses_its_folder(
    tmp_path, monkeypatch, seed, folders
):
    bids, out, made = build(tmp_path, [RUN, T1W]), tmp_path / "out", []

    def make(plans, *_):
        for product in plans[0].to_make:
            with producing(product, {}, {"Anatomy": "sub-1_T1w", "Warnings": []}) as bundle:
                write(bundle.root / product.path(f"{product.kind}.nii"), product.fingerprint)
            made.append(product)
        return []

    def job(seed):
        settings = settings_for(bids, out, "--random-seed", seed)
        return stage.preprocess(find_datasets(bids), ["1"], settings, ANALYSES, Display(0))

    def finish_first(_):
        record = {"Sources": [made[-1].file("bold.nii").uri]}
        record["Entities"] = {"source": {"sub": "1"}, "atlas": {}, "grid": {}}
        write(out / "sub-1" / "func" / "sub-1_networks.json", record)
        first.close()

    monkeypatch.setattr(planner, "find_spec", lambda name: True)
    monkeypatch.setattr(stage, "_run", make)
    monkeypatch.setattr(locks.time, "sleep", finish_first)
    with ExitStack() as first:
        first.enter_context(job(0))
        with job(seed) as second:
            assert second.datasets[0].root.name == folders[-1]
    assert [product.root.name for product in made] == sorted(2 * folders)
    assert all(product.finished() for product in made)

import numpy as np
import pytest

from tests.study import NETWORKS_ONLY, read, write

ONLY = *NETWORKS_ONLY, "--methods", "atlas", "mrf"


def rename_conditions(study, **names):
    path = study.one("*_events.tsv")
    write(path, read(path).replace(names))


@pytest.mark.slow
def test_each_method_gets_the_same_seed_in_the_motor_strip(empty):
    outcome = empty.add_patient(motor=1.5).run(*ONLY).ok()
    atlas, mrf = (
        outcome.table(f"{m}_concordance").set_index("condition") for m in ("atlas", "mrf")
    )
    seeds = ["seed_voxels", "seed_x", "seed_y", "seed_z"]
    assert atlas[seeds].equals(mrf[seeds])
    assert mrf["network"].to_dict() == {"finger": 3, "foot": 3, "tongue": 4}
    assert abs(mrf["seed_x"]["foot"]) < abs(mrf["seed_x"]["finger"]) < abs(mrf["seed_x"]["tongue"])
    assert mrf["independent"].all()
    assert "'tongue' as tongue" in outcome.log


@pytest.mark.slow
def test_no_activation_gives_na_and_the_reason(empty):
    table = empty.add_patient(motor=0).run(*ONLY).ok().table("mrf_concordance")
    assert table["concordance"].isna().all()
    assert table["note"].str.contains("No usable activation").all()


@pytest.mark.slow
def test_task_runs_that_stood_in_are_not_independent(empty):
    empty.add_run("sub-01_task-motor", task_percent=1.5)
    table = empty.run(*ONLY).ok().table("mrf_concordance")
    assert not table["independent"].any()
    assert table["note"].str.contains("Not independent").all()


@pytest.mark.slow
def test_task_networks_names_other_conditions(empty):
    rename_conditions(empty.add_patient(motor=1.5), finger="verbs", foot="nouns")
    table = empty.run(*ONLY, "--task-networks", "verbs=SomMotA,14").ok().table("mrf_concordance")
    assert table[["condition", "networks"]].to_numpy().tolist() == [
        ["tongue", "3,4"],
        ["verbs", "3,14"],
    ]
    assert np.isfinite(table["concordance"]).all()


@pytest.mark.parametrize("value", ["verbs=99", "verbs"])
def test_a_wrong_task_network_is_a_usage_error(study, value):
    study.run("--task-networks", value).refused(value.rpartition("=")[2], code=2)

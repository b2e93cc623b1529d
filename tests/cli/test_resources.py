import os

import pytest

from bids_mrfparc.cli import resources
from tests.study import write

VERSION_1 = {
    "membership": "4:cpu,cpuacct:/job/step\n3:memory:/job/step\n",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
    "memory/job/step/memory.limit_in_bytes": str(2**29),
}
VERSION_2 = {
    "membership": "0::/job/step\n",
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
    "job/cpu.max": "350000 100000",
    "job/memory.max": str(2**29),
}


@pytest.mark.parametrize(
    ("files", "variables"),
    [
        (VERSION_1, {}),
        (VERSION_2, {}),
        ({}, {"SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_NODE": "512"}),
        ({}, {"SLURM_CPUS_ON_NODE": "3", "SLURM_MEM_PER_CPU": "171"}),
    ],
)
def test_the_jobs_share_counts_and_not_the_hosts(tmp_path, monkeypatch, files, variables):
    for name, content in files.items():
        write(tmp_path / name, content)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert resources.available_cpus() == 3
    assert resources.available_gb() == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "work", "words"),
    [
        ("plugin: SLURMGraph", "work", "Choose from SLURM"),
        ("plugin: SLURM", None, "needs --work-dir"),
        ("plugin: SLURM", "my work", "without spaces"),
        ("plugin: [", "work", "not valid YAML"),
        (
            "{plugin: MultiProc, plugin_args: {n_procs: many}}",
            "work",
            "n_procs in the plugin file is 'many'",
        ),
    ],
)
def test_a_plugin_that_cannot_work_is_a_usage_error(study, tmp_path, plugin, work, words):
    flags = ["-w", tmp_path / work] if work else []
    study.run("--use-plugin", write(tmp_path / "plugin.yml", plugin), *flags).refused(words, code=2)

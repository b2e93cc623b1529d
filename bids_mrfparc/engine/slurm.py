"""Nipype's SLURM plugin, with one job for each step."""

import math
import os
import subprocess
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.plugins.slurm import SLURMPlugin

from .plugin import TellsFailures
from .step import RESULT
from .work import forget_step

# A step's estimate is for planning. SLURM kills a job at its limit, so that needs a margin.
_MEMORY_MARGIN = 1.5


class SlurmPlugin(TellsFailures, SLURMPlugin):
    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        os.environ.setdefault("LOGNAME", "mrfparc")  # Nipype names the jobs after it.
        config["execution"] |= {"poll_sleep_duration": 1, "job_finished_timeout": 30}
        try:
            super().run(graph, config, updatehash)
        finally:
            if self._pending:
                subprocess.run(["scancel", "--quiet", *map(str, self._pending)], check=False)

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        # If the job were killed in the queue, Nipype would take an earlier run's result for its
        # own.
        forget_step(Path(node.output_dir()))
        Path(node.base_dir, node.fullname.partition(".")[0], "batch").mkdir(
            parents=True, exist_ok=True
        )
        if "--mem" not in (self._sbatch_args or "") + self._template:
            node.plugin_args = {
                "sbatch_args": f"--mem={math.ceil(1024 * _MEMORY_MARGIN * node.mem_gb)}M"
            }
        return super()._submit_job(node, updatehash)

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        result = super()._get_result(taskid)
        if result and not result["traceback"] and not Path(self._pending[taskid], RESULT).exists():
            result["traceback"] = [f"SLURM job {taskid} left no result"]
        return result

"""Reads --use-plugin: a plugin's name, or a YAML or JSON file as fMRIPrep takes it."""

import re
import shutil
from pathlib import Path
from typing import Any

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.text import read_text

_LOCAL = ("MultiProc", "LegacyMultiProc", "Linear")


def read_plugin(given: str, work_dir: Path | None) -> tuple[str, dict[str, Any]]:
    """The plugin's name and arguments."""
    name, arguments = (
        (given, {}) if given in ("SLURM", "SLURMGraph", *_LOCAL) else _read_file(Path(given))
    )
    if name not in ("SLURM", *_LOCAL):
        # SLURMGraph, for one, reports success at once, and waits for ever after a failed step.
        raise InputError(f"--use-plugin names {name!r}. Choose from SLURM, {', '.join(_LOCAL)}.")
    if name == "SLURM":
        if work_dir is None:
            raise InputError(
                "--use-plugin SLURM needs --work-dir, on a file system that every node can reach."
            )
        # Nipype puts it into scripts without quotes.
        if re.search(r"[^\w./+-]", str(work_dir), re.ASCII):
            raise InputError(
                "--use-plugin SLURM needs a --work-dir without spaces or special signs, "
                f"not {work_dir}."
            )
        if not (shutil.which("sbatch") and shutil.which("squeue")):
            raise InputError(
                "--use-plugin SLURM needs sbatch and squeue. From a container, "
                "use a job array instead."
            )
    return name, arguments


def _read_file(path: Path) -> tuple[Any, dict[str, Any]]:
    import yaml

    fix = 'Write, for example: {"plugin": "SLURM", "plugin_args": {"sbatch_args": "--time=30"}}'
    try:
        content = yaml.safe_load(read_text(path).expandtabs())
    except yaml.YAMLError as error:
        raise refusal(
            f"the plugin file is not valid YAML: {' '.join(str(error).split())}.", fix, file=path
        ) from None
    if not isinstance(content, dict) or not isinstance(
        arguments := content.get("plugin_args") or {}, dict
    ):
        raise refusal("the plugin file does not hold plugin and plugin_args.", fix, file=path)
    for key, value in arguments.items():
        if not _is_valid(key, value):
            raise refusal(f"{key} in the plugin file is {value!r}.", fix, file=path)
    return content.get("plugin"), arguments


def _is_valid(key: str, value: Any) -> bool:
    if key in ("n_procs", "max_jobs"):
        return isinstance(value, int) and value > 0
    if key == "memory_gb":
        return isinstance(value, int | float) and value > 0
    return key != "sbatch_args" or isinstance(value, str)

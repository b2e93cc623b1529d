"""What the user asked for, grouped by the step that each setting affects."""

from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from .errors import InputError

ANALYSES = ("networks", "combo", "cvr")
METHODS = ("atlas", "liu", "wang", "mrf", "softmrf")  # From the baselines to the best.
DEFAULT_METHODS = ("atlas", "liu", "mrf", "softmrf")
STRATEGIES = ("compcor", "compcor-gsr", "36p", "none")


@dataclass(frozen=True)
class Selection:
    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    space: str | None = None
    filters: dict[str, Any] = field(default_factory=dict)
    per_run: bool = False


@dataclass(frozen=True)
class LesionOptions:
    policy: str = "auto"
    folder: Path | None = None
    labels: tuple[int, ...] = ()
    dilate: float = 0.0


@dataclass(frozen=True)
class Denoising:
    strategy: str = "compcor"
    bandpass: tuple[float, float] = (0.01, 0.1)
    smoothing: float = 6.0
    fd_thresh: float = 0.5
    dummy_scans: int | None = None
    min_time: float = 120.0


@dataclass(frozen=True)
class Model:
    beta: float = -0.5
    sweeps: int = 100
    retention: float = 0.98
    neighbors: int = 6
    liu_confidence: float = 1.5
    random_seed: int = 0


def check_model(model: Model) -> Model:
    limits = {
        "beta": (-100, 100),
        "sweeps": (1, 10_000),
        "retention": (0, 1),
        "liu_confidence": (0, 1000),
    }
    for name, (low, high) in limits.items():
        value = getattr(model, name)
        kind, noun = (Integral, "whole number") if name == "sweeps" else (Real, "number")
        if not isinstance(value, kind) or not low <= float(value) <= high:
            raise InputError(f"{name} is {value!r}. It must be a {noun} from {low} to {high}.")
    if model.retention == 0:
        raise InputError(
            "retention is 0, which would stop before the first iteration. It must be above 0."
        )
    if model.neighbors not in (6, 18, 26):
        raise InputError(f"neighbors is {model.neighbors!r}. Choose from 6, 18 and 26.")
    return model


@dataclass(frozen=True)
class ComboOptions:
    global_signal: bool = True
    ecs_column: str = "ecs"
    ecs_radius: float = 6.0


@dataclass(frozen=True)
class Running:
    nprocs: int = 1
    omp_nthreads: int = 1
    mem_gb: float | None = None
    slurm: dict[str, Any] | None = (
        None  # the arguments of Nipype's plugin, if the steps are to be SLURM jobs
    )
    work_dir: Path | None = None
    write_graph: bool = False
    dry_run: bool = False
    report: bool = True
    reports_only: bool = False
    verbose: int = 0


@dataclass(frozen=True)
class Settings:
    bids_dir: Path
    output_dir: Path
    level: str = "participant"
    derivatives: tuple[tuple[str, Path], ...] = ()
    analyses: tuple[str, ...] = ()  # Empty for each that the data allow.
    cvr_events: Path | None = None
    methods: tuple[str, ...] = DEFAULT_METHODS
    preprocess: str = "auto"
    reliability: bool = False
    atlas: str = "Yeo17"
    atlas_labels: Path | None = None
    task_networks: dict[str, tuple[str, ...]] = field(default_factory=dict)
    selection: Selection = Selection()
    lesion: LesionOptions = LesionOptions()
    denoising: Denoising = Denoising()
    model: Model = Model()
    combo: ComboOptions = ComboOptions()
    running: Running = Running()

    def wants(self, analysis: str) -> bool:
        return analysis in (self.analyses or ANALYSES)

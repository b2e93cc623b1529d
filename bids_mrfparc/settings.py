"""What the user asked for, grouped by the step that each setting affects."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

STRATEGIES = ("compcor", "compcor-gsr", "36p", "none")


@dataclass(frozen=True)
class Selection:
    """Which data to use. An empty tuple selects all."""

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    space: str | None = None
    filters: dict[str, Any] = field(default_factory=dict)
    per_run: bool = False


@dataclass(frozen=True)
class LesionOptions:
    """Where the masks are, and how to read them. `dilate` is in mm."""

    policy: str = "auto"
    folder: Path | None = None
    labels: tuple[int, ...] = ()
    dilate: float = 0.0


@dataclass(frozen=True)
class Denoising:
    """`bandpass` is in Hz, `smoothing` (FWHM) and `fd_thresh` in mm, and `min_time` in seconds."""

    strategy: str = "compcor"
    bandpass: tuple[float, float] = (0.01, 0.1)
    smoothing: float = 6.0
    fd_thresh: float = 0.5
    dummy_scans: int | None = None
    min_time: float = 120.0


@dataclass(frozen=True)
class Running:
    """How the work is run. None of it changes a result."""

    nprocs: int = 1
    omp_nthreads: int = 1
    mem_gb: float | None = None
    slurm: dict[str, Any] | None = None  # the plugin's arguments, if steps are to be SLURM jobs
    work_dir: Path | None = None
    write_graph: bool = False
    dry_run: bool = False
    report: bool = True
    reports_only: bool = False
    verbose: int = 0


@dataclass(frozen=True)
class Settings:
    """The whole command line."""

    bids_dir: Path
    output_dir: Path
    level: str = "participant"
    derivatives: tuple[tuple[str, Path], ...] = ()
    analyses: tuple[str, ...] = ()  # Empty for each that the data allow.
    options: dict[str, Any] = field(default_factory=dict)  # each analysis's own, by its name
    preprocess: str = "auto"
    distortion_correction: str = "auto"
    atlas: str = "Yeo17"
    atlas_labels: Path | None = None
    task_networks: dict[str, tuple[str, ...]] = field(default_factory=dict)
    lag_correction: str = "auto"
    random_seed: int = 0
    selection: Selection = Selection()
    lesion: LesionOptions = LesionOptions()
    denoising: Denoising = Denoising()
    running: Running = Running()

    def wants(self, analysis: str) -> bool:
        """Whether the analysis was asked for, by name or by default."""
        return not self.analyses or analysis in self.analyses

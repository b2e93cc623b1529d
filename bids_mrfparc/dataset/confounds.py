"""What a run's confounds table says: the volumes to keep, and the regressors of a strategy."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File, join_entities
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import Table, read_table
from bids_mrfparc.methods.denoise import framewise_displacement
from bids_mrfparc.settings import Denoising

log = logging.getLogger(__name__)

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUE_SIGNALS = ("white_matter", "csf", "global_signal")
N_COMPONENTS = 5
COMPCOR = "comp_cor"
# fMRIPrep removes slower drift than this before CompCor, so its components assume that the model does too.
FMRIPREP_HIGH_PASS = 1 / 128

# 8p and 9p are the strategies of combo mapping.
_SIGNALS = {
    "36p": TISSUE_SIGNALS,
    "9p": TISSUE_SIGNALS,
    "8p": TISSUE_SIGNALS[:2],
    "compcor-gsr": TISSUE_SIGNALS[2:],
}
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_KNOWN = re.compile(
    r"(trans|rot)_[xyz].*|framewise_displacement|(global_signal|white_matter|csf).*|._comp_cor_\d+"
    r"|cosine_?\d+|(non_steady_state|motion)_outlier_?\d+|(std_)?dvars"
)


@dataclass(frozen=True)
class Confounds:
    n_dummy: int
    keep: np.ndarray  # (volumes,), False for dummy and censored volumes
    fd: np.ndarray | None
    motion: dict[str, np.ndarray]
    regressors: dict[str, np.ndarray]
    to_compute: tuple[str, ...] = ()  # COMPCOR or TISSUE_SIGNALS, which the image must supply
    expand: bool = False  # whether computed signals get their derivatives and squares too
    detect_dummy: bool = False

    @property
    def n_regressors(self) -> int:
        each = len(_EXPANSIONS) if self.expand else 1
        return len(self.regressors) + sum(
            N_COMPONENTS if name == COMPCOR else each for name in self.to_compute
        )


def expansions(name: str, signal: np.ndarray) -> dict[str, np.ndarray]:
    """A signal, its backward difference and their squares, under fMRIPrep's names."""
    change = np.diff(signal, prepend=signal[:1])
    return dict(
        zip(
            [name + end for end in _EXPANSIONS], [signal, change, signal**2, change**2], strict=True
        )
    )


def read_confounds(
    file: File | None, files: list[File], bold: File, n_volumes: int, options: Denoising
) -> Confounds:
    if file is None:
        log.warning(
            "%s has no confounds table, so head motion is neither regressed nor censored.",
            bold.path.name,
        )
        table = Table(bold.path, [], [[] for _ in range(n_volumes)], [])
    else:
        table = read_table(file.path, _KNOWN.fullmatch, "fMRIPrep's column names, such as trans_x")
    if len(table) != n_volumes:
        raise refusal(
            f"the confounds table has {len(table)} rows, but the run has {n_volumes} volumes.",
            "Use the table that was made with this run. To drop the first volumes, use --dummy-scans.",
            table=file,
            run=bold,
        )

    n_dummy = _count_dummy(table) if options.dummy_scans is None else options.dummy_scans
    volume = np.arange(n_volumes)

    def column(name: str) -> np.ndarray:
        differenced = name == "framewise_displacement" or "_derivative" in name
        return np.nan_to_num(table.numbers(name, may_lack=volume < max(n_dummy, differenced)))

    motion = [name for name in MOTION if name in table]
    fd = None
    if "framewise_displacement" in table:
        fd = column("framewise_displacement")
    elif len(motion) == len(MOTION):
        fd = framewise_displacement(np.column_stack([column(name) for name in MOTION]))
    keep = volume >= n_dummy
    if fd is not None and options.fd_thresh:
        keep &= fd <= options.fd_thresh
    if file and len(motion) < len(MOTION) and (options.strategy != "none" or fd is None):
        lacking = ", ".join(name for name in MOTION if name not in motion)
        effect = "neither regressed nor censored" if fd is None else "not regressed"
        log.warning(
            "%s has no column %s, so that head motion is %s.", file.path.name, lacking, effect
        )

    signals = _SIGNALS.get(options.strategy, ())
    names = (
        [] if options.strategy == "none" else motion + [name for name in signals if name in table]
    )
    to_compute = [name for name in signals if name not in table]
    if options.strategy.startswith("compcor"):
        components = _components(table, Metadata(file, files)) if file else []
        names += components
        if not components:
            to_compute.append(COMPCOR)
        elif options.bandpass[0] < FMRIPREP_HIGH_PASS:
            names += _cosines(table)
    regressors = {name: column(name) for name in names}
    if options.strategy == "36p":
        for name in names:
            for term, values in expansions(name, regressors[name]).items():
                regressors[term] = column(term) if term in table else values
    if to_compute:
        lacking = ", ".join("CompCor" if name == COMPCOR else name for name in to_compute)
        log.info(
            "%s: the confounds lack %s, so the image supplies that.",
            join_entities(bold.acquisition),
            lacking,
        )
    detect_dummy = file is None and options.dummy_scans is None
    moved = {name: column(name) for name in motion}
    return Confounds(
        n_dummy,
        keep,
        fd,
        moved,
        regressors,
        tuple(to_compute),
        options.strategy == "36p",
        detect_dummy,
    )


def _count_dummy(table: Table) -> int:
    flags = [
        table.numbers(name) for name in table.columns if name.startswith("non_steady_state_outlier")
    ]
    return int(max((np.flatnonzero(flag).max(initial=-1) + 1 for flag in flags), default=0))


def _cosines(table: Table) -> list[str]:
    names = [name for name in table.columns if name.startswith("cosine")]
    if not names:
        log.warning(
            "%s has no cosine columns, so only --bandpass removes slow drift.", table.path.name
        )
    return names


def _components(table: Table, metadata: Metadata) -> list[str]:
    """The first components of the combined mask, or else the first of white matter and of CSF each."""
    by_mask: dict[str, list[str]] = {}
    matches = filter(
        None, (re.fullmatch(r"([awc])_comp_cor_(\d+)", name) for name in table.columns)
    )
    for match in sorted(matches, key=lambda match: int(match[2])):
        entry = metadata.get(match[0])
        default = {"a": "combined", "w": "wm", "c": "csf"}[match[1]]
        mask = (
            entry.get("Mask", "unknown" if match[1] == "a" else default)
            if isinstance(entry, dict)
            else default
        )
        by_mask.setdefault(str(mask).lower(), []).append(match[0])
    masks = ["combined"] if "combined" in by_mask else ["wm", "csf"]
    names = [name for mask in masks for name in by_mask.get(mask, [])[:N_COMPONENTS]]
    if 0 < len(names) < N_COMPONENTS * len(masks):
        wanted = N_COMPONENTS * len(masks)
        log.warning(
            "%s has only %d of %d CompCor components. Those were used.",
            table.path.name,
            len(names),
            wanted,
        )
    return names

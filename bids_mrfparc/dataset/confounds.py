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
# In Hz. fMRIPrep removes slower drift before CompCor, so a model with its components must too.
FMRIPREP_HIGH_PASS = 1 / 128

_FD = "framewise_displacement"
# 8p and 9p are the strategies of combo mapping.
_SIGNALS = {
    "36p": TISSUE_SIGNALS,
    "9p": TISSUE_SIGNALS,
    "8p": ("white_matter", "csf"),
    "compcor-gsr": ("global_signal",),
}
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_KNOWN = re.compile(
    r"(trans|rot)_[xyz].*|framewise_?displacement|(global_signal|white_matter|csf).*"
    r"|._comp_cor_\d+|cosine_?\d+|(non_steady_state|motion)_outlier_?\d+|(std_)?dvars"
)
_COMPONENT = re.compile(r"([awc])_comp_cor_(\d+)")
_MASK_OF_PREFIX = {"a": "combined", "w": "wm", "c": "csf"}


@dataclass(frozen=True)
class Confounds:
    """Every array has one value for each volume. `fd` is in mm."""

    n_dummy: int
    keep: np.ndarray  # False for dummy and censored volumes
    fd: np.ndarray | None
    motion: dict[str, np.ndarray]
    regressors: dict[str, np.ndarray]
    to_compute: tuple[str, ...] = ()  # COMPCOR or TISSUE_SIGNALS, which the image must supply
    expand: bool = False  # whether computed signals get their derivatives and squares too
    detect_dummy: bool = False

    @property
    def n_regressors(self) -> int:
        each = len(_EXPANSIONS) if self.expand else 1
        computed = sum(N_COMPONENTS if name == COMPCOR else each for name in self.to_compute)
        return len(self.regressors) + computed


def expansions(name: str, signal: np.ndarray) -> dict[str, np.ndarray]:
    """A (volumes,) signal, its backward difference and their squares, under fMRIPrep's names."""
    change = np.diff(signal, prepend=signal[:1])
    terms = signal, change, signal**2, change**2
    return {name + ending: term for ending, term in zip(_EXPANSIONS, terms, strict=True)}


def read_confounds(
    file: File | None, files: list[File], bold: File, n_volumes: int, options: Denoising
) -> Confounds:
    """The confounds of `options.strategy`. The table's sidecar is looked for among `files`."""
    table = _open_table(file, bold, n_volumes)
    n_dummy = _count_dummy(table) if options.dummy_scans is None else options.dummy_scans
    motion = {name: _column(table, name, n_dummy) for name in MOTION if name in table}
    fd = None
    if _FD in table:
        fd = _column(table, _FD, n_dummy)
    elif len(motion) == len(MOTION):
        fd = framewise_displacement(np.column_stack(list(motion.values())))
    keep = np.arange(n_volumes) >= n_dummy
    if fd is not None and options.fd_thresh:
        keep &= fd <= options.fd_thresh
    if file and len(motion) < len(MOTION) and (options.strategy != "none" or fd is None):
        lacking = ", ".join(name for name in MOTION if name not in motion)
        effect = "neither regressed nor censored" if fd is None else "not regressed"
        text = "%s has no column %s, so that head motion is %s."
        log.warning(text, file.path.name, lacking, effect)

    names, to_compute = _choose_columns(table, file, files, options)
    regressors = {name: _column(table, name, n_dummy) for name in names}
    expand = options.strategy == "36p"
    if expand:
        for name in names:
            for term, values in expansions(name, regressors[name]).items():
                regressors[term] = _column(table, term, n_dummy) if term in table else values
    if to_compute:
        lacking = ", ".join("CompCor" if name == COMPCOR else name for name in to_compute)
        text = "%s: the confounds lack %s, so the image supplies that."
        log.info(text, join_entities(bold.acquisition), lacking)
    detect_dummy = file is None and options.dummy_scans is None
    return Confounds(n_dummy, keep, fd, motion, regressors, tuple(to_compute), expand, detect_dummy)


def _open_table(file: File | None, bold: File, n_volumes: int) -> Table:
    """With no file, a table with no columns."""
    if file is None:
        text = "%s has no confounds table, so head motion is neither regressed nor censored."
        log.warning(text, bold.path.name)
        return Table(bold.path, [], [[] for _ in range(n_volumes)], [])
    table = read_table(file.path, _KNOWN.fullmatch, "fMRIPrep's column names, such as trans_x")
    if "framewisedisplacement" in table:
        raise refusal(
            "the confounds table has the column names of fMRIPrep 1.1 or older, which is too old.",
            "Run a current fMRIPrep. The output of 1.5 and later works.",
            table=file,
        )
    if len(table) != n_volumes:
        raise refusal(
            f"the confounds table has {len(table)} rows, but the run has {n_volumes} volumes.",
            "Use the table that was made with this run. "
            "To drop the first volumes, use --dummy-scans.",
            table=file,
            run=bold,
        )
    return table


def _column(table: Table, name: str, n_dummy: int) -> np.ndarray:
    """Dummy volumes may be n/a, and so may the first row of a difference. They count as 0."""
    may_lack = np.arange(len(table)) < n_dummy
    if name == _FD or "_derivative" in name:
        may_lack[0] = True
    return np.nan_to_num(table.numbers(name, may_lack))


def _count_dummy(table: Table) -> int:
    flags = np.zeros(len(table))
    for name in table.columns:
        if name.startswith("non_steady_state_outlier"):
            flags += table.numbers(name)
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def _choose_columns(
    table: Table, file: File | None, files: list[File], options: Denoising
) -> tuple[list[str], list[str]]:
    """The columns of the strategy, and what it needs that the table lacks."""
    if options.strategy == "none":
        return [], []
    names, to_compute = [name for name in MOTION if name in table], []
    for name in _SIGNALS.get(options.strategy, ()):
        if _has_signal(table, name):
            names.append(name)
        else:
            to_compute.append(name)
    if options.strategy.startswith("compcor"):
        components = _components(table, Metadata(file, files)) if file else []
        names += components
        if not components:
            to_compute.append(COMPCOR)
        elif options.bandpass[0] < FMRIPREP_HIGH_PASS:
            names += _cosines(table)
    return names, to_compute


def _has_signal(table: Table, name: str) -> bool:
    """fMRIPrep fills a column with n/a if its mask is empty, as in very small ventricles."""
    if name not in table:
        return False
    if np.isnan(table.numbers(name, may_lack=True)).all():
        log.warning("%s has only n/a in the column %s, which was not used.", table.path.name, name)
        return False
    return True


def _cosines(table: Table) -> list[str]:
    names = [name for name in table.columns if name.startswith("cosine")]
    if not names:
        text = "%s has no cosine columns, so only --bandpass removes slow drift."
        log.warning(text, table.path.name)
    return names


def _components(table: Table, metadata: Metadata) -> list[str]:
    """The first components of the combined mask, or else of white matter and of CSF each."""
    matches = [match for name in table.columns if (match := _COMPONENT.fullmatch(name))]
    by_mask: dict[str, list[str]] = {}
    for match in sorted(matches, key=lambda match: int(match[2])):
        mask = metadata.field(match[0], "Mask") or _MASK_OF_PREFIX[match[1]]
        by_mask.setdefault(str(mask).strip().lower(), []).append(match[0])
    if {match[1] for match in matches} == {"a"} and not metadata.field(matches[0][0], "Mask"):
        log.warning(
            "No sidecar gives the masks of the CompCor components in %s. The first were used, "
            "though some releases of fMRIPrep start with those of CSF alone.",
            table.path.name,
        )
    if unknown := sorted(by_mask.keys() - _MASK_OF_PREFIX.values()):
        text = "%s: the components of the mask %r were not used."
        log.warning(text, table.path.name, unknown[0])
    masks = ["combined"] if "combined" in by_mask else ["wm", "csf"]
    names = [name for mask in masks for name in by_mask.get(mask, [])[:N_COMPONENTS]]
    names = [name for name in names if _has_signal(table, name)]
    wanted = N_COMPONENTS * len(masks)
    if 0 < len(names) < wanted:
        text = "%s has only %d of %d CompCor components. Those were used."
        log.warning(text, table.path.name, len(names), wanted)
    return names

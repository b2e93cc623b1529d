"""Which volumes of an ASL series are control and label, from its aslcontext.tsv."""

import logging
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.tables import read_table

log = logging.getLogger(__name__)

PAIRED = ("control", "label")
COMPUTED = ("deltam", "cbf")
_KINDS = (*PAIRED, *COMPUTED, "m0scan", "norf", "n/a")
# ASLPrep keeps only these volumes, and writes no table of its own.
_KEPT_BY_ASLPREP = (*PAIRED, "m0scan")


@dataclass(frozen=True)
class Context:
    """The volumes as the scanner stored them. Preprocessing may have dropped some."""

    file: File
    kinds: np.ndarray  # (rows,) in lower case
    in_series: np.ndarray  # (rows,) whether the series still has the volume

    @property
    def paired(self) -> np.ndarray:
        return np.isin(self.kinds, PAIRED)

    @property
    def w(self) -> np.ndarray:
        """For each volume of the series: 1/2 for control, -1/2 for label, 0 for the rest."""
        kinds = self.kinds[self.in_series]
        return 0.5 * (kinds == "control") - 0.5 * (kinds == "label")


def read_context(file: File, raw_file: File | None, image: Image) -> Context:
    """`file` is the table nearest to the series, and `raw_file` another dataset's, if there is one.

    Events are timed from the first raw volume, so the raw table counts where it can be matched.
    """
    context = _matched(file, _read_kinds(file), image)
    if raw_file is None:
        return context
    raw, own = _read_kinds(raw_file), context.kinds[context.in_series]
    if len(raw) <= len(context.kinds):
        return context
    in_series = np.isin(raw, own)
    if np.array_equal(raw[in_series], own):
        return Context(raw_file, raw, in_series)
    log.warning(
        "The raw run of %s had %d volumes, and it is not clear which were dropped. "
        "The events' onsets were counted from the first of the %d that are left.",
        image.path.name,
        len(raw),
        len(own),
    )
    return context


def _read_kinds(file: File) -> np.ndarray:
    table = read_table(file.path, "volume_type".__eq__, "the column volume_type")
    kinds = [cell.lower() for cell in table.text("volume_type")]
    for row, kind in enumerate(kinds):
        if kind not in _KINDS:
            fix = "Use control, label, m0scan, deltam, cbf, noRF or n/a."
            raise table.fault(row, "volume_type", f"holds {kind!r}", fix)
    if not set(PAIRED) <= set(kinds):
        found = "only " + ", ".join(sorted(set(kinds))) if kinds else "no"
        raise refusal(
            f"the series has {found} volumes, "
            "and the model needs the control and label volumes themselves.",
            "Export the series without subtraction, or leave cvr out of --analyses.",
            file=file,
        )
    return np.array(kinds)


def _matched(file: File, kinds: np.ndarray, image: Image) -> Context:
    for kept in (_KINDS, _KEPT_BY_ASLPREP, PAIRED):
        in_series = np.isin(kinds, kept)
        if in_series.sum() != image.n_volumes:
            continue
        if not in_series.all():
            log.log(
                logging.WARNING if kept is PAIRED else logging.INFO,
                "%s has %d volumes, and its aslcontext.tsv %d rows. The %s volumes were taken "
                "to have been dropped.",
                image.path.name,
                image.n_volumes,
                len(kinds),
                " and ".join(np.unique(kinds[~in_series])),
            )
        return Context(file, kinds, in_series)
    raise refusal(
        f"aslcontext.tsv has {len(kinds)} rows, but the series has {image.n_volumes} volumes.",
        "If preprocessing dropped control or label volumes, put a table of those that are left "
        "beside the series, and count the events' onsets from the first of them.",
        table=file,
        run=image.path,
    )

"""The end-tidal CO2 in a run's BIDS physiological recording."""

import gzip
import logging
import math
import re
import zlib
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File, applies
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import Table
from bids_mrfparc.formats.text import MAX_TEXT_BYTES, open_input
from bids_mrfparc.methods.end_tidal import end_tidal_levels

from .index import Index

log = logging.getLogger(__name__)

# Percentages are of dry gas at sea level: 760 mmHg, less 47 of water vapour.
_MMHG = {"mmhg": 1.0, "torr": 1.0, "kpa": 7.50062, "%": 7.13, "percent": 7.13, "vol%": 7.13}
_PLAUSIBLE_MMHG = 20, 60
_LEAST_CHANGE_MMHG = 2


@dataclass(frozen=True)
class EndTidal:
    file: File
    baseline: float  # mmHg
    change: float


def find_end_tidal(index: Index, series: File, blocks: np.ndarray) -> EndTidal | None:
    """From the first of the run's recordings that has CO2. None, with a warning, if that gives no usable change."""
    for file in index.select("physio", (".tsv.gz", ".tsv")):
        if file.path.parent.name == "perf" and applies(
            file, series.entities, ignore=("recording", "desc")
        ):
            metadata = Metadata(file, index.files)
            columns = metadata.get("Columns")
            if not isinstance(columns, list):
                fix = 'List them under "Columns" in its JSON sidecar.'
                raise refusal(
                    "no sidecar names the columns of a physiological recording.", fix, file=file
                )
            names = [
                name
                for name in map(str, columns)
                if re.search(r"(?<!fi)(?<!insp)co2", _plain(name))
            ]
            if names:
                name = next(
                    (name for name in names if re.match(r"p?et|endtidal", _plain(name))), names[0]
                )
                return _measure(file, metadata, list(map(str, columns)), name, blocks)
            log.info(
                "%s has no column named for CO2, so it gives no reactivity per mmHg.",
                file.path.name,
            )
    return None


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def _measure(
    file: File, metadata: Metadata, columns: list[str], name: str, blocks: np.ndarray
) -> EndTidal | None:
    rate, start = (_number(file, metadata, key) for key in ("SamplingFrequency", "StartTime"))
    if rate <= 0:
        raise refusal(
            f"SamplingFrequency is {rate:g}.",
            "Give it in Hz in the recording's sidecar.",
            file=file,
        )
    co2 = _read(file, columns).numbers(name, may_lack=True)
    air, gas = end_tidal_levels(co2, start + np.arange(len(co2)) / rate, blocks)
    entry = metadata.get(name)
    units = (
        {key.lower(): value for key, value in entry.items()}.get("units")
        if isinstance(entry, dict)
        else None
    )
    factor = _MMHG.get(_plain(str(units or "mmHg")), math.nan)
    if math.isnan(air):
        why = "does not cover both air and CO2. Check its StartTime and SamplingFrequency"
    elif not _PLAUSIBLE_MMHG[0] <= air * factor <= _PLAUSIBLE_MMHG[1]:
        why = f"gives an end-tidal CO2 of {air:.3g} {units or 'with no Units'} on air. Give Units of mmHg, kPa or %"
    elif (gas - air) * factor < _LEAST_CHANGE_MMHG:
        why = f"shows a change of only {(gas - air) * factor:+.1f} mmHg in the blocks. Check the gas and the timing"
    else:
        if not units:
            log.warning(
                "%s has no Units for %s. By its values, it was read as mmHg.", file.path.name, name
            )
        return EndTidal(file, air * factor, (gas - air) * factor)
    log.warning("There is no reactivity per mmHg, because %s %s.", file.path.name, why)
    return None


def _number(file: File, metadata: Metadata, key: str) -> float:
    try:
        value = float(str(metadata.get(key)).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        cause = f"a physiological recording has no number for {key}."
        raise refusal(cause, "Add it to the recording's JSON sidecar.", file=file)
    return value


def _read(file: File, columns: list[str]) -> Table:
    """BIDS stores these tables compressed, and with no header."""
    fix = "Save it as gzipped UTF-8 text, with tabs between the sidecar's Columns and no header."
    with open_input(file.path) as raw:
        packed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        try:
            data = (gzip.GzipFile(fileobj=raw) if packed else raw).read(MAX_TEXT_BYTES + 1)
            lines = data.decode("utf-8-sig").rstrip(" \r\n").splitlines()
        except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
            raise refusal(
                f"a physiological recording cannot be read ({error}).", fix, file=file
            ) from None
    if len(data) > MAX_TEXT_BYTES:
        cause = (
            f"a physiological recording is larger than the limit of {MAX_TEXT_BYTES // 10**6} MB."
        )
        raise refusal(cause, "Save its CO2 at a lower rate, as a recording of its own.", file=file)
    rows = [[cell.strip() for cell in line.split("\t")] for line in lines]
    first = int(rows[:1] == [columns])
    for number, row in enumerate(rows, 1):
        if len(row) != len(columns):
            cause = (
                f"line {number} of a physiological recording does not have {len(columns)} cells."
            )
            raise refusal(cause, fix, file=file)
    if len(rows) < first + 2:
        raise refusal("a physiological recording has no samples.", fix, file=file)
    return Table(file.path, columns, rows[first:], list(range(first + 1, len(rows) + 1)))

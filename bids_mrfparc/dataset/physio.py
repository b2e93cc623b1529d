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
from bids_mrfparc.methods.end_tidal import end_tidal_levels, end_tidal_trace

from .index import Index

log = logging.getLogger(__name__)

# Percentages are of dry gas at sea level: 760 mmHg, less 47 of water vapour.
_MMHG = {"mmhg": 1.0, "torr": 1.0, "kpa": 7.50062, "%": 7.13, "percent": 7.13, "vol%": 7.13}
_PLAUSIBLE_MMHG = 20, 60
_LEAST_CHANGE_MMHG = 2
# One breath at either end, and the longest breath-hold.
_SLACK_SECONDS, _LONGEST_GAP_SECONDS = 6, 60


@dataclass(frozen=True)
class EndTidal:
    """The end-tidal CO2 on air, and its rise in the blocks, in mmHg."""

    file: File
    baseline: float
    change: float


@dataclass(frozen=True)
class Trace:
    """End-tidal CO2 through a run."""

    file: File
    seconds: np.ndarray  # from the first volume
    mmhg: np.ndarray


@dataclass(frozen=True)
class _Recording:
    file: File
    column: str
    units: str  # empty if the sidecar gives none
    seconds: np.ndarray
    co2: np.ndarray  # NaN in the gaps

    def to_mmhg(self, on_air: float) -> float:
        """The factor. NaN unless it makes the end-tidal value on air plausible."""
        factor = _MMHG.get(_plain(self.units or "mmHg"), math.nan)
        if not _PLAUSIBLE_MMHG[0] <= on_air * factor <= _PLAUSIBLE_MMHG[1]:
            return math.nan
        if not self.units:
            text = "%s has no Units for %s. By its values, it was read as mmHg."
            log.warning(text, self.file.path.name, self.column)
        return factor


def find_end_tidal(index: Index, series: File, blocks: np.ndarray) -> EndTidal | None:
    """For (n, 2) starts and ends in seconds. None, with a warning, if there is no usable change."""
    recording = _find_recording(index, series, "perf")
    if recording is None:
        return None
    air, gas = end_tidal_levels(recording.co2, recording.seconds, blocks)
    factor = recording.to_mmhg(air)
    change = (gas - air) * factor
    if math.isnan(air):
        why = "does not cover both air and CO2. Check its StartTime and SamplingFrequency"
    elif math.isnan(factor):
        units = recording.units or "with no Units"
        why = f"gives an end-tidal CO2 of {air:.3g} {units} on air. Give Units of mmHg, kPa or %"
    elif change < _LEAST_CHANGE_MMHG:
        why = (
            f"shows a change of only {change:+.1f} mmHg in the blocks. Check the gas and the timing"
        )
    else:
        return EndTidal(recording.file, air * factor, change)
    log.warning("There is no reactivity per mmHg, because %s %s.", recording.file.path.name, why)
    return None


def find_trace(index: Index, bold: File, start: float, end: float) -> Trace | None:
    """A BOLD run's trace, if it has one. It must cover the seconds from `start` to `end`."""
    recording = _find_recording(index, bold, "func")
    if recording is None:
        return None
    file, recorded = recording.file, recording.seconds[np.isfinite(recording.co2)]
    seconds, co2 = end_tidal_trace(recording.co2, recording.seconds)
    fix = "Check its StartTime and SamplingFrequency, or remove it to use the events alone."
    if len(seconds) < 2:
        raise refusal("the CO2 trace has no breaths, so it does not cover the run.", fix, file=file)
    if recorded[0] > start + _SLACK_SECONDS or recorded[-1] < end - _SLACK_SECONDS:
        cause = (
            f"the CO2 trace does not cover the run: it lasts from {recorded[0]:.0f} to "
            f"{recorded[-1]:.0f} s, and the run from {start:.0f} to {end:.0f} s."
        )
        raise refusal(cause, fix, file=file)
    during = (seconds > start) & (seconds < end)
    gap = np.diff([start, *seconds[during], end]).max()
    if gap > _LONGEST_GAP_SECONDS or not during.any():
        cause = f"the CO2 trace does not cover the run: it has no breath for {gap:.0f} s."
        raise refusal(cause, fix, file=file)
    air, high = np.percentile(co2[during], [20, 98])
    factor = recording.to_mmhg(air)
    if math.isnan(factor):
        raise refusal(
            f"the units of the CO2 trace cannot be told: its end-tidal value on air is {air:.3g} "
            f"{recording.units or 'with no Units'}.",
            f'Give "Units" of mmHg, kPa or % under "{recording.column}" in its JSON sidecar.',
            file=file,
        )
    if (change := (high - air) * factor) < _LEAST_CHANGE_MMHG:
        raise refusal(
            f"the CO2 trace rises by only {change:.1f} mmHg in the run.",
            "Check the gas and the sampling line, or remove the trace to use the events alone.",
            file=file,
        )
    return Trace(file, seconds, co2 * factor)


def _find_recording(index: Index, series: File, datatype: str) -> _Recording | None:
    """The first of the run's recordings that has CO2."""
    for file in index.select("physio", (".tsv.gz", ".tsv")):
        own = applies(file, series.entities, ignore=("recording", "desc"))
        if not own or file.path.parent.name != datatype:
            continue
        metadata = Metadata(file, index.files)
        columns = metadata.get("Columns")
        if not isinstance(columns, list):
            fix = 'List them under "Columns" in its JSON sidecar.'
            cause = "no sidecar names the columns of a physiological recording."
            raise refusal(cause, fix, file=file)
        columns = list(map(str, columns))
        names = [name for name in columns if re.search(r"(?<!fi)(?<!insp)co2", _plain(name))]
        if names:
            end_tidal = [name for name in names if re.match(r"p?et|endtidal", _plain(name))]
            return _open_recording(file, metadata, columns, (end_tidal or names)[0])
        text = "%s has no column named for CO2, so it gives no reactivity per mmHg."
        log.info(text, file.path.name)
    return None


def _open_recording(file: File, metadata: Metadata, columns: list[str], name: str) -> _Recording:
    rate, start = (_number(file, metadata, key) for key in ("SamplingFrequency", "StartTime"))
    if rate <= 0:
        fix = "Give it in Hz in the recording's sidecar."
        raise refusal(f"SamplingFrequency is {rate:g}.", fix, file=file)
    co2 = _read(file, columns).numbers(name, may_lack=True)
    units = str(metadata.field(name, "Units") or "")
    return _Recording(file, name, units, start + np.arange(len(co2)) / rate, co2)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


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
    if any(map(_is_word, rows[first])):  # Counted as a sample, it would shift all the others.
        raise refusal("a physiological recording starts with a line of text.", fix, file=file)
    return Table(file.path, columns, rows[first:], list(range(first + 1, len(rows) + 1)))


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and cell.lower() not in ("n/a", "na", "nan")

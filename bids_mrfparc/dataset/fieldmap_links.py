"""Finds the scans that a run's sidecars, or their own, name as its field map."""

import logging
from pathlib import PureWindowsPath
from typing import NamedTuple

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import File, acquisition_key
from bids_mrfparc.formats.sidecars import Metadata

from .index import Index
from .raw import is_raw, same_run

log = logging.getLogger(__name__)

ECHO_PLANAR = ("epi", "sbref", "m0scan", "bold")
_MAGNITUDES = ("magnitude", "magnitude1", "magnitude2")
_MAPS = ("phasediff", "phase1", "phase2", "fieldmap")


class Distance(NamedTuple):
    """Of a scan from a run. The nearer, the more alike their fields."""

    other_session: bool
    other_shim: bool
    seconds: float


class Links:
    """The scans of a run's participant and dataset that can be part of a field map."""

    def __init__(self, run: File, index: Index) -> None:
        assert run.root is not None
        folder = run.root / f"sub-{index.participant}"
        paths = sorted([*folder.glob("fmap/sub-*"), *folder.glob("ses-*/fmap/sub-*")])
        in_fmap = [File.parse(path, run.dataset, run.root) for path in paths]
        self.run, self._files = run, index.files + in_fmap
        self.scans = [
            file
            for file in self._files
            if file.root == run.root
            and file.suffix in (*ECHO_PLANAR, *_MAPS, *_MAGNITUDES, "asl")
            and is_raw(file)
        ]
        # These exist only to measure the field.
        self._maps = [
            file for file in self.scans if file in in_fmap and file.suffix not in _MAGNITUDES
        ]

    def sidecars(self, file: File) -> Metadata:
        return Metadata(file, self._files)

    def beside(self, file: File, *suffixes: str) -> File | None:
        """The scan of the same acquisition that has the first of the suffixes."""
        same = [scan for scan in self.scans if acquisition_key(scan) == acquisition_key(file)]
        return next((scan for suffix in suffixes for scan in same if scan.suffix == suffix), None)

    def linked(self) -> list[list[File]]:
        """The scans of each of the run's field maps, the nearest first.

        B0FieldSource goes before IntendedFor.
        """
        sources = self._names(self.run, "B0FieldSource")
        groups = [self._identified(source) for source in sources]
        groups = [group for group in groups if group] or self._intended()
        if not groups:
            self._explain(sources)
        groups = [sorted(group, key=self.distance) for group in groups]
        return sorted(groups, key=lambda group: self.distance(group[0]))

    def distance(self, file: File) -> Distance:
        own, other = self._seconds(self.run), self._seconds(file)
        shims = [self.sidecars(scan).get("ShimSetting") for scan in (self.run, file)]
        return Distance(
            file.get("ses") not in (None, self.run.get("ses")),
            all(shims) and shims[0] != shims[1],
            float("inf") if own is None or other is None else abs(own - other),
        )

    def note_choice(self, files: list[File], had_others: bool) -> None:
        run, names = self.run.path.name, ", ".join(file.path.name for file in files)
        if had_others:
            log.info("%s has several field maps, and got %s.", run, names)
        farthest = max(map(self.distance, files))
        if farthest.other_session or farthest.other_shim:
            log.warning(
                "The field map of %s has another %s than the run, so its field may differ: %s.",
                run,
                "session" if farthest.other_session else "ShimSetting",
                names,
            )

    def _identified(self, source: str) -> list[File]:
        found = [scan for scan in self.scans if source in self._names(scan, "B0FieldIdentifier")]
        # A run and its single-band reference may bear the name, and their partner be missing.
        key = acquisition_key(self.run)
        partners = [
            scan
            for scan in found
            if scan in self._maps or (scan.suffix in ECHO_PLANAR and acquisition_key(scan) != key)
        ]
        # Many datasets use one identifier in every session.
        if any(scan.get("ses") == self.run.get("ses") for scan in partners):
            return [scan for scan in found if scan.get("ses") == self.run.get("ses")]
        return partners

    def _intended(self) -> list[list[File]]:
        groups: dict[tuple[object, ...], list[File]] = {}
        for file in self._maps:
            if any(same_run(target, self.run) for target in self._targets(file)):
                kind = "phase" if file.suffix in ("phase1", "phase2") else file.suffix
                groups.setdefault((kind, *file.pick("ses", "acq", "run").items()), []).append(file)
        # The two of a pair are often told apart by acq or run, as well as by dir.
        alone = [key for key, files in groups.items() if key[0] == "epi" and len(files) == 1]
        if len(alone) > 1:
            groups["epi",] = [groups.pop(key)[0] for key in alone]
        return list(groups.values())

    def _targets(self, file: File) -> list[File]:
        """A name identifies a run, so URIs and any system's paths are read alike."""
        names = [PureWindowsPath(text).name for text in self._names(file, "IntendedFor")]
        return [File.parse(file.path.parent / name.rpartition(":")[2]) for name in names]

    def _names(self, file: File, key: str) -> list[str]:
        try:
            sidecars = self.sidecars(file)
        except InputError as fault:  # It may belong to a scan that is never used.
            log.warning("%s cannot serve as a field map: %s", file.path.name, fault)
            return []
        value = sidecars.get(key)
        items = value if isinstance(value, list) else [value]
        if any(isinstance(item, list | dict) for item in items):
            cause = f"{key} is neither a text nor a list of texts."
            raise refusal(cause, "Correct it.", file=sidecars.source(key))
        names = [str(item).strip() for item in items if item is not None]
        return [name for name in names if name not in ("", "n/a")]

    def _seconds(self, file: File) -> float | None:
        try:
            hours, minutes, seconds = str(self.sidecars(file).get("AcquisitionTime")).split(":")
            return 3600 * int(hours) + 60 * int(minutes) + float(seconds)
        except ValueError:
            return None

    def _explain(self, sources: list[str]) -> None:
        """Warn of what looks like a link that was meant, and is missing or broken."""
        assert self.run.root is not None
        if sources:
            log.warning(
                "%s gives %s as its B0FieldSource, but no field map has that B0FieldIdentifier, "
                "so none was used. Add it to the field map's sidecars.",
                self.run.path.name,
                " and ".join(map(repr, sources)),
            )
            return
        unused = [
            file.path.name
            for file in self._maps
            if file.get("ses") in (None, self.run.get("ses")) and not self._is_for_diffusion(file)
        ]
        if unused:
            log.warning(
                "Nothing links %s to %s, so no field map was used. If they belong together, add "
                '"%s" to IntendedFor in the sidecars of the field map.',
                ", ".join(unused),
                self.run.path.name,
                "bids::" + self.run.path.relative_to(self.run.root).as_posix(),
            )

    def _is_for_diffusion(self, file: File) -> bool:
        return {target.suffix for target in self._targets(file)} == {"dwi"}

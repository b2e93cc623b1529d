"""`bids-mrfparc-export`."""

import argparse
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bids_mrfparc import __version__
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.analysis import Analysis
from bids_mrfparc.errors import InputError
from bids_mrfparc.flags import folder, number, path
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.settings import Settings

from .environment import prepared
from .progress import Display


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bids-mrfparc-export",
        description="Write a patient's lesion and areas as DICOM, on their original T1w series: "
        "a Segmentation, and a copy of the series with outlines. "
        "This is research software, not a medical device.",
        epilog="Exit codes: 0 done; 1 refused; 2 wrong usage.",
    )
    add = parser.add_argument
    add("output_dir", metavar="OUTPUT_DIR", type=folder, help="the results of bids-mrfparc")
    add(
        "dicom_dir", metavar="DICOM_DIR", type=folder, help="holds the T1w series, and maybe others"
    )
    add("export_dir", metavar="EXPORT_DIR", type=path, help="gets files with the patient's details")
    add(
        "--participant-label",
        "--participant_label",
        metavar="LABEL",
        help="needed if there are several",
    )
    add(
        "--session-label",
        "--session_label",
        "--session-id",
        metavar="LABEL",
        help="needed if there are several",
    )
    add(
        "--networks",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="whole networks to add, by name or number",
    )
    add(
        "--series-number",
        "--series_number",
        type=int,
        metavar="N",
        help="default: the series that was analysed",
    )
    add(
        "--register",
        action="store_true",
        help="allow another series of the same head, and register it",
    )
    add(
        "--random-seed",
        "--random_seed",
        **number(Settings.random_seed, 0, 2**32, "N", "fixes the registration"),
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def main(argv: Sequence[str] | None = None, analyses: Sequence[Analysis] = ANALYSES) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    with Display(verbose=0) as display:
        try:
            with prepared(omp_nthreads=1):
                return _run(args, analyses, display)
        except InputError as error:
            usage = str(error)
        except OSError as error:  # Its file's path may name the patient.
            text = f"a file could not be written or read: {error.strerror}."
            display.say(f"{text}\nCheck the free space and the permissions.", logging.ERROR)
            return 1
        except KeyboardInterrupt:
            return 130
    parser.error(usage)


def _run(args: argparse.Namespace, analyses: Sequence[Analysis], display: Display) -> int:
    """Raises InputError for wrong usage."""
    from bids_mrfparc.derivatives.records import finished_records
    from bids_mrfparc.derivatives.visits import by_visit
    from bids_mrfparc.export.visit import ExportOptions, export_visit

    for name, other in (("OUTPUT_DIR", args.output_dir), ("DICOM_DIR", args.dicom_dir)):
        if args.export_dir.resolve().is_relative_to(other.resolve()):
            raise InputError(
                f"EXPORT_DIR lies in {name}. Its files name the patient: keep it apart."
            )
    participant = _participant(args)
    visits = by_visit(finished_records(args.output_dir, participant, analyses))
    records = visits[_session(args.session_label, list(visits))]
    options = ExportOptions(
        tuple(args.networks), args.series_number, args.register, args.random_seed
    )

    who = f"sub-{participant}"
    try:
        with collect_notes() as notes, _libraries_silenced():
            written = export_visit(records, args.dicom_dir, args.export_dir, options)
    except InputError as error:
        display.say(f"{who}: {error}", logging.ERROR)
        return 1
    display.notes(who, notes)
    display.say(f"{who}: segmentation.dcm and outlines/ are in {written}")
    return 0


def _participant(args: argparse.Namespace) -> str:
    from .finished import stored_participants

    asked = (args.participant_label.removeprefix("sub-"),) if args.participant_label else ()
    chosen = stored_participants(args.output_dir, asked)
    if len(chosen) > 1:
        raise InputError(f"--participant-label is needed. Choose from: {', '.join(chosen)}.")
    return chosen[0]


def _session(asked: str | None, known: list[str | None]) -> str | None:
    label = asked.removeprefix("ses-") if asked else None
    if label in known:
        return label
    if label is None and len(known) == 1:
        return known[0]
    choices = ", ".join(name for name in known if name) or "none"
    raise InputError(f"--session-label must name one of this participant's sessions: {choices}.")


@contextmanager
def _libraries_silenced() -> Iterator[None]:
    """pydicom and highdicom quote a header's values, such as a name, when they warn of them."""
    loggers = [logging.getLogger(name) for name in ("pydicom", "highdicom")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

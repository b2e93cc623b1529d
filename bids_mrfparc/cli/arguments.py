"""Turns parsed arguments into Settings, and refuses those that do not go together."""

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.errors import InputError
from bids_mrfparc.settings import Denoising, LesionOptions, Running, Selection, Settings

from .plugin_file import read_plugin
from .resources import available_cpus, available_gb


def make_settings(args: Namespace, analyses: Sequence[Analysis]) -> Settings:
    from bids_mrfparc.dataset.index import read_filters

    low, high = args.bandpass[0], args.bandpass[1] or math.inf
    if low >= high:
        raise InputError(f"--bandpass LOW HIGH needs LOW below HIGH, not {low:g} and {high:g}.")
    if args.no_report and args.reports_only:
        raise InputError("--no-report and --reports-only together leave nothing to do.")
    _check_folders(args)
    plugin, plugin_args = (
        read_plugin(args.use_plugin, args.work_dir) if args.use_plugin else ("MultiProc", {})
    )
    cpus = (
        1 if plugin == "Linear" else args.nprocs or plugin_args.get("n_procs") or available_cpus()
    )
    threads = min(args.omp_nthreads, cpus)
    return Settings(
        bids_dir=args.bids_dir,
        output_dir=args.output_dir,
        level=args.level,
        derivatives=tuple(args.derivatives),
        analyses=tuple(args.analyses),
        options={analysis.name: analysis.read_options(args) for analysis in analyses},
        lag_correction=args.lag_correction,
        random_seed=args.random_seed,
        preprocess=args.preprocess,
        distortion_correction=args.distortion_correction,
        atlas=args.atlas,
        atlas_labels=args.atlas_labels,
        task_networks=dict(args.task_networks),
        selection=Selection(
            tuple(dict.fromkeys(args.participant_label)),
            tuple(args.session_label),
            tuple(args.task_id),
            args.space,
            read_filters(args.bids_filter_file) if args.bids_filter_file else {},
            args.per_run,
        ),
        lesion=LesionOptions(
            args.lesion, args.lesion_dir, tuple(args.lesion_labels), args.lesion_dilate
        ),
        denoising=Denoising(
            args.denoise,
            (low, high),
            args.smoothing,
            args.fd_thresh,
            args.dummy_scans,
            args.min_time,
        ),
        running=Running(
            nprocs=cpus // threads,
            omp_nthreads=threads,
            mem_gb=args.mem or plugin_args.get("memory_gb") or 0.9 * available_gb(),
            slurm=plugin_args if plugin == "SLURM" else None,
            work_dir=args.work_dir,
            write_graph=args.write_graph,
            dry_run=args.dry_run,
            report=not args.no_report,
            reports_only=args.reports_only,
            verbose=args.verbose,
        ),
    )


def choose_participants(asked: tuple[str, ...], known: list[str], where: Path) -> list[str]:
    if not known:
        raise InputError(f"{where} has no sub-* folder.")
    if unknown := [label for label in asked if label not in known]:
        raise InputError(
            f"there is no participant {', '.join(unknown)}. Choose from: {', '.join(known)}."
        )
    return list(asked or known)


def _check_folders(args: Namespace) -> None:
    for flag, folder in (("OUTPUT_DIR", args.output_dir), ("--work-dir", args.work_dir)):
        if folder and folder.exists() and not folder.is_dir():
            raise InputError(f"{flag} {folder} is a file. Give a folder.")
    if args.level == "participant" and not args.reports_only:
        for root in (args.bids_dir, *(path for _, path in args.derivatives)):
            if args.output_dir.resolve() == root.resolve():
                choices = (
                    f"{args.bids_dir / 'derivatives' / 'mrfparc'}, or a folder outside the dataset"
                )
                raise InputError(f"OUTPUT_DIR is the input folder {root}. Choose {choices}.")

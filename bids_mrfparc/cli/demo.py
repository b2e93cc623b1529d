"""`bids-mrfparc-demo`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .environment import prepared
from .main import main as run

N_PATIENTS = 5


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="bids-mrfparc-demo",
        description="Simulate a small cohort with lesions, and run both levels on it.",
    )
    parser.add_argument(
        "output_dir",
        metavar="OUTPUT_DIR",
        type=Path,
        help="gets the results, and the simulated data in sourcedata/",
    )
    parser.add_argument(
        "--patients",
        type=int,
        choices=range(1, 100),
        default=N_PATIENTS,
        metavar="N",
        help="default: %(default)s",
    )
    args = parser.parse_args(argv)
    output = args.output_dir.absolute()
    bids = output / "sourcedata" / "simulated"
    # Simulated patients must never mix with real ones.
    if output.exists() and not bids.is_dir() and (not output.is_dir() or any(output.iterdir())):
        parser.error(f"{output} is in use. Give a new or empty folder.")

    print(f"Simulating {args.patients} patients in {bids}", file=sys.stderr, flush=True)
    with prepared(omp_nthreads=1):
        from bids_mrfparc.simulate.asl import add_asl_run
        from bids_mrfparc.simulate.cohort import simulate_cohort

        try:
            patients = simulate_cohort(bids, args.patients)
            add_asl_run(bids, "01", patients["01"])
        except OSError as error:
            parser.error(f"{output} cannot be written to: {error.strerror}.")
        for level in ("participant", "group"):
            if code := run(
                [str(bids), str(output), level, "--reliability", "--participant-label", *patients]
            ):
                return code
    print(f"Open the report: {output / 'group.html'}")
    return 0

"""`bids-mrfparc`."""

import logging
from collections.abc import Sequence

from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.analysis import Analysis
from bids_mrfparc.errors import InputError
from bids_mrfparc.settings import Settings

from .arguments import make_settings
from .environment import prepared
from .parser import build_parser
from .progress import Display


def main(argv: Sequence[str] | None = None, analyses: Sequence[Analysis] = ANALYSES) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser(analyses)
    args = parser.parse_args(argv)
    with Display(args.verbose) as display:
        try:
            with prepared(args.omp_nthreads):
                return _run(make_settings(args, analyses), analyses, display)
        except InputError as error:
            usage = str(error)
        except (OSError, MemoryError) as error:
            from bids_mrfparc.engine.step import explain

            display.say(explain(error), logging.ERROR)
            return 1
        except KeyboardInterrupt:
            display.say("Interrupted. The same command finishes the job.", logging.ERROR)
            return 130
    parser.error(usage)


def _run(settings: Settings, analyses: Sequence[Analysis], display: Display) -> int:
    # Imported here, so that --help answers at once and the environment is prepared first.
    if settings.level == "group":
        from .finished import run_group

        return run_group(settings, analyses, display)
    if settings.running.reports_only:
        from .finished import run_reports

        return run_reports(settings, analyses, display)
    from .participant import run_participants

    return run_participants(settings, analyses, display)

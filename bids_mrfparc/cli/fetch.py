"""`bids-mrfparc-fetch`: the only command that uses the network."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.spaces.catalogue import AUTHORS_YEO, QUERIES, SCHAEFER, atlas_files, nilearn_home
from bids_mrfparc.spaces.templates import has_content, templateflow_home

from .environment import prepared

GROUPS = (*QUERIES, "schaefer", "yeo")
_TIMEOUT = 5


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="bids-mrfparc-fetch",
        description="Download the optional templates, "
        "transforms and atlases into TEMPLATEFLOW_HOME, for use offline. "
        "What is already there is kept, so the command can be repeated.",
    )
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, help="default: all")
    parser.add_argument(
        "--templateflow-url", metavar="URL", help="a mirror of TemplateFlow's bucket"
    )
    parser.add_argument(
        "--schaefer-url", metavar="URL", help="a mirror of the folder of Schaefer atlases"
    )
    parser.add_argument(
        "--yeo-url", metavar="URL", help="a mirror of Yeo_JNeurophysiol11_MNI152.zip"
    )
    args = parser.parse_args(argv)
    try:
        with prepared(omp_nthreads=1):
            if queries := [query for group in args.only for query in QUERIES.get(group, [])]:
                _from_templateflow(queries, args.templateflow_url)
            if "schaefer" in args.only:
                for name in SCHAEFER:
                    _from_nilearn(name, args.schaefer_url)
            if "yeo" in args.only:
                _from_nilearn(AUTHORS_YEO, args.yeo_url)
    except InputError as error:
        print(f"ERROR {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(
        f"Everything is in {templateflow_home()}. "
        "Set TEMPLATEFLOW_HOME to that folder wherever bids-mrfparc runs."
    )
    return 0


def _from_templateflow(queries: list[dict], url: str | None) -> None:
    home = templateflow_home()
    if (home / ".datalad").exists():
        raise refusal(
            "TEMPLATEFLOW_HOME is a DataLad dataset.", "Set it to a plain folder.", folder=home
        )
    with _explained("TemplateFlow's list of files"):
        from templateflow import TemplateFlowClient  # This fills an empty home with empty files.

        home.mkdir(parents=True, exist_ok=True)
        # The client writes under the final name, so a broken download would pass for a whole one.
        with TemporaryDirectory(prefix=".partial-", dir=home) as stage:
            mirror = {"s3_root": url.rstrip("/")} if url else {}
            client = TemplateFlowClient(stage, use_datalad=False, timeout=_TIMEOUT, **mirror)
            for path in (path for query in queries for path in client.ls(**query)):
                if not has_content(target := home / path.relative_to(Path(stage).absolute())):
                    with _explained(path.name):
                        entities = client.cache.layout.parse_file_entities(str(path))
                        client.get(**dict.fromkeys(("desc", "atlas", "segmentation")) | entities)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    path.replace(target)


def _from_nilearn(name: str, url: str | None) -> None:
    if all(has_content(path) for path in atlas_files(name) if path):
        return
    from nilearn import datasets

    with _explained(name):
        if name == AUTHORS_YEO:
            datasets.fetch_atlas_yeo_2011(nilearn_home(), url, n_networks=17, thickness="thin")
        else:
            datasets.fetch_atlas_schaefer_2018(
                SCHAEFER[name], 17, 1, nilearn_home(), url and url.rstrip("/") + "/"
            )


@contextmanager
def _explained(what: str) -> Iterator[None]:
    from requests import ConnectionError, RequestException, Timeout

    again = "Then run the command again: it goes on where it stopped."
    try:
        yield
    except (ConnectionError, Timeout) as error:
        fix = (
            "Connect to the network, or set HTTPS_PROXY. Offline, "
            "fetch elsewhere and copy the folder. "
        )
        raise refusal(
            f"the server cannot be reached to get {what}.", fix + again, reason=error
        ) from None
    except (RequestException, RuntimeError, OSError) as error:
        fix = "Check the server, and that the folder has room and may be written to. "
        raise refusal(
            f"{what} could not be fetched.", fix + again, reason=error, folder=templateflow_home()
        ) from None

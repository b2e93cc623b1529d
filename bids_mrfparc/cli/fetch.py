"""`bids-mrfparc-fetch`: the only command that uses the network."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.locks import turn
from bids_mrfparc.spaces.catalogue import AUTHORS_YEO, QUERIES, SCHAEFER, atlas_files, nilearn_home
from bids_mrfparc.spaces.templates import has_content, templateflow_home

from .environment import prepared

# The parts that can be fetched, and what a run lacks without each.
GROUPS = {
    "templates": "MNI variants are matched a few mm off, and raw scans use nilearn's template",
    "surfaces": "surface runs on fsaverage6 and fsaverage are refused",
    "schaefer": "--atlas Schaefer100 to Schaefer1000 are refused",
    "yeo": f"--atlas {AUTHORS_YEO} is refused (the default Yeo-17 needs no download)",
}
_TIMEOUT = 5


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="bids-mrfparc-fetch",
        description="Download the optional templates, "
        "transforms and atlases into TEMPLATEFLOW_HOME, for use offline. "
        "What is already there is kept, so the command can be repeated.",
        epilog="Exit codes: 0 done; 1 a part is missing, and the others were fetched.",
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
    missing = []
    try:
        with prepared(omp_nthreads=1):
            for group in dict.fromkeys(args.only):
                try:
                    _fetch(group, args)
                except InputError as error:
                    print(f"ERROR {group}: {error}", file=sys.stderr)
                    missing.append(group)
    except KeyboardInterrupt:
        return 130
    if missing:
        for group in missing:
            print(f"MISSING {group}: {GROUPS[group]}.", file=sys.stderr)
        print(f"To try again: bids-mrfparc-fetch --only {' '.join(missing)}", file=sys.stderr)
        return 1
    print(
        f"Everything is in {templateflow_home()}. "
        "Set TEMPLATEFLOW_HOME to that folder wherever bids-mrfparc runs."
    )
    return 0


def _fetch(group: str, args: argparse.Namespace) -> None:
    if group == "schaefer":
        for name in SCHAEFER:
            _from_nilearn(name, args.schaefer_url)
    elif group == "yeo":
        _from_nilearn(AUTHORS_YEO, args.yeo_url)
    else:
        _from_templateflow(QUERIES[group], args.templateflow_url)


def _from_templateflow(queries: list[dict], url: str | None) -> None:
    home = templateflow_home()
    if (home / ".datalad").exists():
        raise refusal(
            "TEMPLATEFLOW_HOME is a DataLad dataset.", "Set it to a plain folder.", folder=home
        )
    with _explained("TemplateFlow's list of files"):
        from templateflow import TemplateFlowClient  # This fills an empty home with empty files.

        # The client writes under the final name, so a broken download would pass for a whole one.
        with turn(home, "fetch") as stage:
            stage.mkdir()
            mirror = {"s3_root": url.rstrip("/")} if url else {}
            client = TemplateFlowClient(stage, use_datalad=False, timeout=_TIMEOUT, **mirror)
            for path in (path for query in queries for path in client.ls(**query)):
                if not has_content(target := home / path.relative_to(stage.absolute())):
                    with _explained(path.name):
                        entities = client.cache.layout.parse_file_entities(str(path))
                        client.get(**dict.fromkeys(("desc", "atlas", "segmentation")) | entities)
                        _discard_web_pages([path])
                    target.parent.mkdir(parents=True, exist_ok=True)
                    path.replace(target)


def _from_nilearn(name: str, url: str | None) -> None:
    files = [path for path in atlas_files(name) if path]
    if all(map(has_content, files)):
        return
    from nilearn import datasets

    print(f"Downloading {name}", file=sys.stderr)
    with _explained(name):
        try:
            if name == AUTHORS_YEO:
                datasets.fetch_atlas_yeo_2011(
                    nilearn_home(), url, n_networks=17, thickness="thin", verbose=0
                )
            else:
                datasets.fetch_atlas_schaefer_2018(
                    SCHAEFER[name], 17, 1, nilearn_home(), url and url.rstrip("/") + "/", verbose=0
                )
        finally:
            _discard_web_pages(files)


def _discard_web_pages(paths: list[Path]) -> None:
    """A proxy may answer with a page of its own, which would pass for the file ever after."""
    pages = [path for path in paths if has_content(path) and _is_web_page(path)]
    for path in pages:
        path.unlink()
    if pages:
        raise OSError("a web page came in its place, perhaps from a proxy")


def _is_web_page(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(1024).lower()
    return b"<html" in start or b"<!doctype html" in start


@contextmanager
def _explained(what: str) -> Iterator[None]:
    from requests import ConnectionError, Timeout

    again = "Then run the command again: it goes on where it stopped."
    try:
        yield
    except InputError:
        raise
    except (ConnectionError, Timeout) as error:
        fix = (
            "Connect to the network, or set HTTPS_PROXY. Offline, "
            "fetch elsewhere and copy the folder. "
        )
        raise refusal(
            f"the server cannot be reached to get {what}.", fix + again, reason=error
        ) from None
    except Exception as error:  # FTP, archives and the libraries' readers each raise their own.
        fix = "Check the server, the firewall, and the folder's room and permissions. "
        raise refusal(
            f"{what} could not be fetched.", fix + again, reason=error, folder=templateflow_home()
        ) from None

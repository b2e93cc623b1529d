import gzip
import io
import re
import socket
import threading
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import nibabel as nib
import pytest

from bids_mrfparc.cli.fetch import GROUPS, main
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.spaces.catalogue import SCHAEFER
from bids_mrfparc.spaces.mesh import surface_files
from bids_mrfparc.spaces.templates import fetched, find_mapping
from tests.study import SPACE, patient

pytestmark = pytest.mark.slow

OTHER = "MNI152NLin2009cAsym"


def content(name):
    base = patient().template
    image = gzip.compress(nib.Nifti1Image(base.atlas, base.grid.affine).to_bytes())
    table = "".join(f"{i}\t17Networks_LH_SomMotA_{i}\t1\t2\t3\t0\n" for i in range(18)).encode()
    if not name.endswith(".zip"):
        return table if name.endswith(".txt") else image
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        folder = "Yeo_JNeurophysiol11_MNI152"
        archive.writestr(f"{folder}/FSL_MNI152_FreeSurferConformed_1mm.nii.gz", image)
        for n in (7, 17):
            archive.writestr(f"{folder}/Yeo2011_{n}Networks_ColorLUT.txt", table)
            for mask in ("", "_LiberalMask"):
                archive.writestr(
                    f"{folder}/Yeo2011_{n}Networks_MNI152_FreeSurferConformed1mm{mask}.nii.gz",
                    image,
                )
    return stream.getvalue()


@contextmanager
def mirror(cut_at=None, content=content):
    """A server on loopback.

    Yields the flags that point to it, and the names that it was asked for.
    """
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path.rpartition("/")[2])
            body = content(self.path)
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: 3000 if len(asked) == cut_at else None])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield flags_for(server.server_port), asked
        server.shutdown()


def flags_for(port):
    url = f"http://127.0.0.1:{port}"
    return ["--templateflow-url", url, "--schaefer-url", url, "--yeo-url", f"{url}/yeo.zip"]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "templateflow"


def test_a_broken_fetch_is_resumed_and_then_serves_every_use(study, home, capsys):
    study.run("--atlas", "Schaefer700").refused("bids-mrfparc-fetch", code=2)
    with mirror(cut_at=2) as (flags, first):
        assert main(["--only", "templates", *flags]) == 1
    assert "goes on where it stopped" in capsys.readouterr().err
    assert [path.name for path in home.rglob("*.h5") if path.stat().st_size] == first[:1]

    with mirror() as (flags, second):
        assert main(flags) == 0
    assert first[0] not in second
    assert first[1] in second
    assert len(second) == len(set(second))

    assert all(
        find_mapping(a, b, "atlas", home).transform for a, b in ((SPACE, OTHER), (OTHER, SPACE))
    )
    assert fetched(OTHER, "probseg", label="CSF")
    assert all(fetched(space, suffix) for space in (SPACE, OTHER) for suffix in ("T1w", "mask"))
    assert all(
        len(fetched("fsaverage", "dseg", ".label.gii", atlas="Yeo2011", den=d)) == 4
        for d in ("10k", "41k", "164k")
    )
    assert all(len(surface_files(name)) == 2 for name in ("fsaverage6", "fsaverage"))
    assert all(open_atlas(name).motor for name in SCHAEFER)
    outcome = study.run("--atlas", "Yeo17FreeSurfer", "--methods", "atlas").ok()
    assert outcome.table("atlas_dseg")["name"][2] == "SomMotA"


@pytest.mark.parametrize("group", ["templates", "schaefer"])
def test_offline_it_says_so(capsys, group):
    with socket.socket() as reserved:  # A port of our own on which nothing listens.
        reserved.bind(("127.0.0.1", 0))
        assert main(["--only", group, *flags_for(reserved.getsockname()[1])]) == 1
    first_line = capsys.readouterr().err.partition("ERROR")[2].splitlines()[0]
    assert "the server cannot be reached" in first_line


def test_blocked_ftp_costs_only_its_own_part(home, capsys):
    with socket.socket() as reserved, mirror() as (flags, _):
        reserved.bind(("127.0.0.1", 0))
        ftp = f"ftp://127.0.0.1:{reserved.getsockname()[1]}/yeo.zip"
        assert main(["--only", "yeo", "schaefer", *flags, "--yeo-url", ftp]) == 1
    log = capsys.readouterr().err
    assert "Connection refused" in log
    assert re.findall(r"MISSING (\w+)", log) == ["yeo"]
    assert open_atlas("Schaefer1000").motor


def test_a_proxys_page_is_never_kept_as_a_file(home, capsys):
    page = b"<!DOCTYPE html>\n<html><body>Blocked by policy</body></html>"
    with mirror(content=lambda name: page) as (flags, _):
        assert main(flags) == 1
    assert re.findall(r"MISSING (\w+)", capsys.readouterr().err) == list(GROUPS)
    assert not [path for path in home.rglob("*") if path.is_file() and path.read_bytes() == page]

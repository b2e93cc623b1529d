import errno
import resource
import tempfile
from pathlib import Path

import pytest

from bids_mrfparc.scratch import job_scratch, scratch_folder


def test_a_job_keeps_its_temporary_files_to_itself_and_spares_a_live_jobs(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    with job_scratch() as first:
        assert Path(tempfile.mkdtemp()).parent == first
        assert first.stat().st_mode & 0o077 == 0
        tempfile.tempdir = None
        with job_scratch() as second:
            assert first.is_dir() and second.parent == tmp_path
    assert not list(tmp_path.iterdir())


def test_a_failure_on_a_full_disk_is_blamed_on_the_disk():
    with pytest.raises(RuntimeError), scratch_folder():
        raise RuntimeError("the images do not overlap")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with pytest.raises(OSError) as caught, scratch_folder():
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            raise RuntimeError("the images do not overlap")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG

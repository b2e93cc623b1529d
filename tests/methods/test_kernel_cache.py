import errno
import importlib.util
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

pytestmark = pytest.mark.slow

SOURCE = """
from bids_mrfparc.methods.compiled import kernel

@kernel
def scale(x):
    return x * {}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the kernel anew, as another job would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(factor=None):
        if factor:
            (tmp_path / "scaling.py").write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("scaling", tmp_path / "scaling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "scaling", module)
        spec.loader.exec_module(module)
        return module.scale

    return load


def test_a_kernel_whose_saving_was_cut_short_is_not_replaced_by_an_older_one(load, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert load(2)(1) == 2
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert load(30)(1) == 30
    assert load()(1) == 30
    cached = load()
    assert cached(1) == 30
    assert cached.stats.cache_hits

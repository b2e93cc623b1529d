import bz2
import gzip
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from backports import zstd
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_mrfparc import InputError
from bids_mrfparc.formats.images import open_image, open_volume, stream_volumes
from bids_mrfparc.spaces.grid import Volume
from tests.study import BIN, save

PACKERS = {
    ".nii": bytes,
    ".nii.gz": gzip.compress,
    ".nii.bz2": bz2.compress,
    ".nii.zst": zstd.compress,
}
DATA = np.random.default_rng(0).integers(0, 100, (6, 5, 4, 7)).astype(np.int16)
AFFINE = np.diag([2.0, 3, 4, 1])


def read(path):
    return np.stack(list(stream_volumes(open_image(path))), axis=-1)


@pytest.mark.slow
@given(
    shape=st.tuples(*[st.integers(1, 9)] * 4),
    dtype=st.sampled_from(["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]),
    order=st.sampled_from("<>"),
    kind=st.sampled_from([nib.Nifti1Image, nib.Nifti2Image]),
    scaled=st.booleans(),
    extended=st.booleans(),
    ending=st.sampled_from(list(PACKERS)),
)
@settings(max_examples=150)
def test_the_reader_returns_what_nibabel_does(
    tmp_path, shape, dtype, order, kind, scaled, extended, ending
):
    values = np.random.default_rng(0).uniform(0, 100, shape)
    image = kind(
        values if scaled else values.astype(dtype),
        AFFINE,
        kind.header_class(endianness=order),
        dtype=dtype,
    )
    if extended:
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 100))
    raw = image.to_bytes()
    (path := tmp_path / f"a{ending}").write_bytes(PACKERS[ending](raw))
    np.testing.assert_array_equal(read(path), kind.from_bytes(raw).dataobj)
    np.testing.assert_allclose(open_image(path).affine, AFFINE)


@pytest.mark.slow
def test_a_long_run_is_read_across_blocks(tmp_path):
    data = np.random.default_rng(0).random((40, 40, 40, 37), np.float32)
    np.testing.assert_array_equal(read(save(tmp_path / "a.nii.gz", data, AFFINE)), data)


@given(share=st.floats(0, 0.999), ending=st.sampled_from(list(PACKERS)))
@settings(max_examples=150)
def test_a_file_cut_anywhere_is_refused(tmp_path, share, ending):
    whole = PACKERS[ending](nib.Nifti1Image(DATA, AFFINE).to_bytes())
    (path := tmp_path / f"a{ending}").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(
        InputError, match=rf"(?s)cut off or damaged.*a{ending}.*Copy the file again"
    ):
        read(path)


@pytest.mark.slow
@given(share=st.floats(0, 0.999), bits=st.integers(1, 255))
@settings(max_examples=200)
def test_a_damaged_stream_is_refused_or_harmless(tmp_path, share, bits):
    packed = bytearray(gzip.compress(nib.Nifti1Image(DATA, AFFINE).to_bytes()))
    packed[int(share * len(packed))] ^= bits
    (path := tmp_path / "a.nii.gz").write_bytes(packed)
    try:
        np.testing.assert_array_equal(read(path), DATA)  # The byte was in gzip's date or the like.
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("value", [0, 1, 0x7F, 0xFF])
def test_damage_at_any_byte_of_the_header_gives_no_traceback(tmp_path, kind, value):
    whole, path, refused = kind(DATA, AFFINE).to_bytes(), tmp_path / "a.nii", 0
    for position in range(kind.header_class.sizeof_hdr):
        path.write_bytes(whole[:position] + bytes([value]) + whole[position + 1 :])
        try:
            assert read(path).ndim == 4
        except InputError:
            refused += 1
    assert refused > 10


def test_a_volume_may_have_a_fourth_axis_of_one(tmp_path):
    assert (
        Volume.read(open_volume(save(tmp_path / "a.nii", DATA[..., :1], AFFINE))).data.shape
        == DATA.shape[:3]
    )
    with pytest.raises(InputError, match="7 volumes, where one is needed"):
        open_volume(save(tmp_path / "b.nii", DATA, AFFINE))


def with_forms(path, sform, qform):
    image = nib.Nifti1Image(DATA, None)
    image.set_sform(sform, 0 if sform is None else 2)
    image.set_qform(qform, 0 if qform is None else 2)
    return save(path, image)


def test_the_sform_wins_with_a_warning(tmp_path, caplog):
    np.testing.assert_allclose(
        open_image(with_forms(tmp_path / "a.nii", AFFINE, np.eye(4))).affine, AFFINE
    )
    assert "qform and sform of a.nii disagree" in caplog.text
    np.testing.assert_allclose(
        open_image(with_forms(tmp_path / "b.nii", None, AFFINE)).affine, AFFINE
    )


@pytest.mark.parametrize("forms", [(None, None), (AFFINE, np.diag([-2.0, 3, 4, 1]))])
def test_an_image_without_a_clear_left_is_refused(tmp_path, forms):
    with pytest.raises(InputError, match="left and right cannot be told"):
        open_image(with_forms(tmp_path / "a.nii", *forms))


@pytest.mark.slow
@pytest.mark.parametrize("locked", [True, False])
def test_content_that_was_never_fetched_names_datalad_get(study, locked):
    (bold := study.one("*_bold.nii.gz")).unlink()
    key = "annex/objects/MD5E-s1--0.nii.gz"
    bold.symlink_to(f"../../.git/{key}") if locked else bold.write_text(f"/{key}")
    study.run().refused("datalad get", bold)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((10, 10, 10, 20_001), "The limits are 20,000 volumes"),
        ((500, 500, 500, 100), "64,000,000 voxels"),
        ((390, 390, 390, 19_000), "more data than the file could hold"),
        (None, "It needs from 1 to 2,000"),
    ],
)
def test_input_past_a_limit_is_refused_under_a_memory_cap(study, tmp_path, shape, words):
    flags = []
    if shape:
        header = nib.load(bold := study.one("*_bold.nii.gz")).header
        header.set_data_shape(shape)
        bold.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    else:
        flags = [
            "--atlas",
            save(tmp_path / "a.nii", np.arange(8000, dtype=np.int16).reshape(20, 20, 20)),
        ]
    # The limits are on memory and on CPU time, which other work on the machine does not change.
    capped = (
        "import os, resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2);"
        "resource.setrlimit(resource.RLIMIT_CPU, (10, 10)); os.execv(sys.argv[1], sys.argv[1:])"
    )
    command = [
        sys.executable,
        "-c",
        capped,
        BIN / "bids-mrfparc",
        study.root,
        study.out,
        "participant",
        *flags,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == (1 if shape else 2)
    assert words in done.stderr
    assert "Traceback" not in done.stderr

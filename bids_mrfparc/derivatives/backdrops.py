"""The images in the template that results are drawn on."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Volume

from .records import Record


def stored_backdrop(
    record: Record, keys: tuple[str, ...] = ("lesion", "mean", "t1w")
) -> dict[str, Volume]:
    """Those of the images `keys` that a result stored for its pictures."""
    for name in record["Files"]:
        if name.endswith("_qc.npz") and "_space-T1w_" not in name:
            with np.load(record.path.with_name(Path(name).name)) as arrays:
                return {
                    key: Volume.of(arrays[key], arrays.get(f"{key}_affine", arrays["affine"]))
                    for key in keys
                    if key in arrays
                }
    return {}


@cache
def template_image() -> Volume:
    """nilearn's MNI152 brain, at 1 mm in 256 grey levels. Importing its loader takes a second."""
    spec = find_spec("nilearn")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "datasets" / "data"
    image = Volume.read(open_volume(folder / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"))
    return Volume((image.data * np.float32(230 / image.data.max())).astype(np.uint8), image.grid)

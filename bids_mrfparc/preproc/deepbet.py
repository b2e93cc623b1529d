"""Outlines a brain with the first of deepbet's two networks (Fisch 2024).

That network sees the whole head on 128³ voxels. The second one redraws the outline on voxels
finer than those that we register on, at eight times the cost.
"""

import os
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import ndimage

from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import box_grid, resample

from .head import largest_part

VERSION = "1.0.2"
FIELD_MM = 256
_VOXEL_MM = 2
# Of the images that the network was trained on.
_MEAN, _SD = 0.449, 0.226


def outline_brain(head: Volume, centre: np.ndarray) -> Volume:
    """The brain with the fluid around it, on a cube of FIELD_MM about `centre` (RAS mm).

    The mask is empty if the network finds no brain.
    """
    reach = (FIELD_MM - _VOXEL_MM) / 2
    cube = resample(head, box_grid(centre - reach, centre + reach, _VOXEL_MM))
    low, high = np.quantile(cube.data, [0.005, 0.995])
    if low == high:
        return Volume(np.zeros(cube.grid.shape, bool), cube.grid)
    image = np.clip(cube.data, low, high)
    image = _MEAN + _SD * (image - image.mean()) / image.std()
    (classes,) = _network().run(None, {"image": image[None, None].astype(np.float32)})
    return Volume(ndimage.binary_fill_holes(largest_part(classes[0, 1] > 0.5)), cube.grid)


@cache
def _network() -> Any:
    # Its telemetry starts at import, and would go online.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.enable_cpu_mem_arena = False  # An arena would keep its memory for the process's life.
    model = files("bids_mrfparc") / "data" / "deepbet" / "bbox_model.onnx"
    return onnxruntime.InferenceSession(model.read_bytes(), options, ["CPUExecutionProvider"])

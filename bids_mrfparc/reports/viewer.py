"""nilearn's slice viewer, as a page to embed."""

import re
import warnings

import nibabel as nib
import numpy as np
from matplotlib.colors import ListedColormap
from nibabel.affines import from_matvec

from bids_mrfparc.spaces.grid import Grid, Volume

from .slices import Palette

# nilearn's viewer needs cubic voxels on the world's axes.
_GRID = Grid.of((81, 99, 76), from_matvec(2 * np.eye(3), [-80, -114, -62]))


def slice_viewer(
    labels: Volume, palette: Palette, background: Volume, lesion: Volume, start: tuple[float, ...]
) -> str:
    from nilearn.plotting import view_img

    colors = ["black", *palette.colors, "#404040"]
    values = np.where(lesion.on(_GRID), len(colors) - 1, palette.index(labels.on(_GRID))).astype(
        np.float32
    )
    with warnings.catch_warnings(action="ignore"):
        view = view_img(
            nib.Nifti1Image(values, _GRID.affine),
            nib.Nifti1Image(background.on(_GRID).astype(np.float32), _GRID.affine),
            cut_coords=start,
            cmap=ListedColormap(colors),
            symmetric_cmap=False,
            vmin=0,
            vmax=len(colors) - 1,
            threshold=0.5,
            colorbar=False,
            black_bg=True,
            dim=0,
            resampling_interpolation="nearest",
        )
    # Its icon would be fetched from the web.
    page = re.sub(r"<link\b[^>]*>", "", view.get_standalone())
    style = "body{margin:0;background:#000;color:#fff;font:14px sans-serif}p{margin:6px 0 6px 10px}"
    return page.replace("</head>", f"<style>{style}</style></head>", 1)

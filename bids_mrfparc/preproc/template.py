"""The template that raw scans are registered to."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from scipy import ndimage

from bids_mrfparc.dataset.runs import SPACE_ORDER
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import box_grid
from bids_mrfparc.spaces.templates import fetched

NILEARN_SPACE = "MNI152NLin2009aSym"
_NILEARN_FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
_CORNERS_MM = (-90, -126, -72), (90, 90, 108)


@dataclass(frozen=True)
class Template:
    space: str
    t1w: Path
    mask: Path | None  # None if the image has no skull

    def brain(self) -> Volume:
        """The T1w, with 0 outside the brain."""
        t1w = Volume.read(open_volume(self.t1w))
        if self.mask is None:
            inside = ndimage.binary_fill_holes(t1w.data > 0.2 * t1w.data.max())
        else:
            inside = Volume.read(open_volume(self.mask)).on(t1w.grid) > 0.5
        return Volume(t1w.data * inside, t1w.grid)


def find_template(wanted: str | None = None) -> Template:
    """TemplateFlow's if it is on disk, in the `wanted` space if one is given. Else nilearn's."""
    for space in [wanted] if wanted else SPACE_ORDER:
        if not space.startswith("MNI"):
            continue
        images = fetched(space, "T1w", extension=".nii.gz")
        t1ws = [path for path in images if "_desc-" not in path.name]
        masks = fetched(space, "mask", desc="brain", extension=".nii.gz")
        if t1ws and masks:
            return Template(space, t1ws[0], masks[0])
    return Template(NILEARN_SPACE, Path(str(files("nilearn") / _NILEARN_FILE)), None)


def standard_grid(mm: float) -> Grid:
    """The usual MNI box, on cubic voxels of `mm`."""
    return box_grid(*_CORNERS_MM, mm)

"""A run's distortion: how far each point's signal lies from it, along the phase-encoding axis."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np

from bids_mrfparc.derivatives.preproc import native_image
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import sample

# Beyond these the signal has piled up or thinned out, and scaling cannot bring it back.
_STRETCH = 0.2, 3


@dataclass(frozen=True)
class Distortion:
    """`shift` is in mm, at the true place of each voxel of the run's reference."""

    shift: Volume
    direction: np.ndarray  # (3,) RAS, of length 1
    measured_share: float = 1.0  # of the head. Beyond its field map, the shift is a guess.

    @classmethod
    def of(cls, hz: Volume, shift_per_hz: np.ndarray) -> "Distortion":
        mm_per_hz = np.linalg.norm(shift_per_hz)
        return cls(Volume(hz.data * mm_per_hz, hz.grid), shift_per_hz / mm_per_hz)

    def times(self, factor: float) -> "Distortion":
        return replace(self, shift=Volume(self.shift.data * factor, self.shift.grid))

    def offsets(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) mm from true points to where the scanner put their signal."""
        return np.outer(sample(self.shift, points, outside=None), self.direction)

    def stretch(self, points: np.ndarray) -> np.ndarray:
        """(n,): the Jacobian, by which the signal was thinned."""
        grid = self.shift.grid
        voxels_per_mm = np.linalg.solve(grid.affine[:3, :3], self.direction)
        slope = np.tensordot(voxels_per_mm, np.gradient(self.shift.data), 1)
        return sample(Volume(np.clip(1 + slope, *_STRETCH), grid), points, outside=None)

    def unwarp(self, volume: Volume) -> Volume:
        """The image with its signal moved back, and as bright as it was."""
        points = volume.grid.coordinates()
        values = sample(volume, points + self.offsets(points), 3, None)
        return Volume(values.clip(0).reshape(volume.grid.shape), volume.grid)

    def undo(self, volume: Volume) -> Volume:
        """As `unwarp`, with the brightness made up for the stretch."""
        stretch = self.stretch(volume.grid.coordinates()).reshape(volume.grid.shape)
        return Volume(self.unwarp(volume).data * stretch, volume.grid)

    def itk_image(self) -> nib.Nifti1Image:
        """The displacement field as ANTs reads it: five axes, and vectors in LPS."""
        vectors = self.shift.data[..., None, None] * self.direction * [-1, -1, 1]
        image = native_image(self.shift.grid, vectors.astype(np.float32))
        image.header.set_intent("vector")
        return image

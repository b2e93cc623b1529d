"""Rigid motion as matrices and as six parameters."""

import numpy as np
from scipy.spatial.transform import Rotation


def to_parameters(matrices: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(time, 6): how far the `centre` moves in mm, and the rotation about it in radians."""
    turns = matrices[:, :3, :3]
    return np.hstack(
        [turns @ centre + matrices[:, :3, 3] - centre, Rotation.from_matrix(turns).as_rotvec()]
    )


def to_matrices(parameters: np.ndarray, centre: np.ndarray) -> np.ndarray:
    matrices = np.tile(np.eye(4), (len(parameters), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(parameters[:, 3:]).as_matrix()
    matrices[:, :3, 3] = parameters[:, :3] + centre - matrices[:, :3, :3] @ centre
    return matrices


def remove_zigzag(parameters: np.ndarray, label: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Take out the step between label and control volumes, which a head does not make (Wang 2012).

    Each label is compared with the controls on both sides of it, so that a drift is no step.
    """
    times, others = np.flatnonzero(label), np.flatnonzero(control)
    expected = np.column_stack(
        [np.interp(times, others, column) for column in parameters[others].T]
    )
    return parameters - np.outer(label, np.median(parameters[times] - expected, axis=0))

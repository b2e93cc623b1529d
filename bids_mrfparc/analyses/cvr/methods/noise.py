"""The noise b of eq. 1 in Vincent 2013, as it is in real runs.

The paper takes it as white, and independent between voxels. In a real parcel much of it is slow,
and a few patterns hold over half of it. Left out of the model, these are fitted as responses.
All is estimated once, from the part of the series that no plausible response could explain.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls
from scipy.sparse import csr_array

from .design import BOLD, PERFUSION, Design, without_drift
from .shapes import CURVES, USUAL

_MAX_BOLD_COURSES = 5
_MAX_PERFUSION_COURSES = 3
_SCANS_PER_COURSE = 8

_MEMORY_SECONDS = 4.0, 16.0
_SCORING_STEPS = 2
_LEAST_WHITE = 0.02

_MAX_COMPONENTS = 6
_SCANS_PER_COMPONENT = 5
_LEAST_STRENGTH = 1e-3
_MAX_CORRELATION = 0.8
# The shared noise's variance rests on about 9 degrees of freedom, so its expected value is higher.
_ALLOWANCE = 9 / 7


class Noise(NamedTuple):
    """After whitening, each scan's noise has the covariance diag(own) + patterns' patterns."""

    whitening: np.ndarray  # (scans, scans), to multiply a column of scans by
    own: np.ndarray  # (nodes,)
    patterns: np.ndarray  # (patterns, nodes), orthogonal under the weights 1 / own
    redundancy: float  # how many nodes it takes to say as much as one with independent noise
    bold_excess: float  # The patterns' size suits perfusion. For BOLD, add this share of variance.

    @property
    def total(self) -> np.ndarray:
        """(nodes,) variances."""
        return self.own + (self.patterns**2).sum(axis=0)


def estimate_noise(series: np.ndarray, design: Design, graph: csr_array) -> Noise:
    """From one parcel's (nodes, scans) series."""
    explained = _plausible_signals(design)
    unexplained = null_space(explained.T)
    misfits = _standardised(series @ unexplained)
    parts = _parts_in_time(design, misfits, unexplained)
    whitening = _inverse_root(_covariance_in_time(misfits, parts, unexplained))
    to_residuals = whitening.T @ null_space((whitening @ explained).T)
    residuals = series @ to_residuals

    components, rest = _principal_components(residuals)
    own = np.vecdot(rest, rest) / (rest.shape[1] - 2)
    # The components are themselves estimates, and fit new noise less well than they fit this.
    own *= 1 + components.shape[1] / residuals.shape[1]
    # Noise that is even, or goes with perfusion, looks most like a response, however weak it is.
    perfusion = series @ without_drift(design.w, design.drift())
    patterns = _patterns(residuals, own, np.c_[components, np.ones(len(series)), perfusion])

    # Shared noise is slower than the rest, so after whitening it is still strong where blocks are.
    courses = patterns / own @ series / np.sqrt(patterns**2 @ (1 / own))[:, None]
    slow = _covariance_in_time(courses @ unexplained, parts, unexplained)
    estimators = _level_estimators(design, whitening)
    overall = np.vecdot(to_residuals.T @ slow, to_residuals.T).mean()
    gains = np.maximum(np.vecdot(estimators @ slow, estimators) / overall, 1)
    return Noise(
        whitening,
        own,
        patterns * np.sqrt(_ALLOWANCE * gains[PERFUSION]),
        redundancy=_redundancy(rest, graph),
        bold_excess=max(gains[BOLD] / gains[PERFUSION] - 1, 0),
    )


def _plausible_signals(design: Design) -> np.ndarray:
    """(scans, columns) that span the drift, the baseline and nearly all of any response."""
    courses = CURVES @ design.stimulus().T
    courses -= courses.mean(axis=1, keepdims=True)
    n_courses = min(len(design.w) // _SCANS_PER_COURSE, _MAX_BOLD_COURSES)
    bold = np.linalg.svd(courses, full_matrices=False)[2][:n_courses]
    perfusion = design.w * bold[:_MAX_PERFUSION_COURSES]
    return np.vstack([design.drift().T, design.w, bold, perfusion]).T


def _parts_in_time(design: Design, misfits: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
    """(parts, scans, scans) covariances: white, and slow changes in BOLD and in perfusion."""
    apart = np.abs(design.times[:, None] - design.times)
    bold = [np.exp(-apart / seconds) for seconds in _MEMORY_SECONDS]
    perfusion = [np.sign(np.outer(design.w, design.w)) * part for part in bold]
    # Scans that the whole parcel misfits count less. Halfway only, since one scan says little.
    size = np.mean((misfits @ unexplained.T) ** 2, axis=0) / np.vecdot(unexplained, unexplained)
    sd = np.sqrt((1 + size / size.mean()) / 2)
    return np.array([np.eye(len(apart)), *bold, *perfusion]) * np.outer(sd, sd)


def _covariance_in_time(
    misfits: np.ndarray, parts: np.ndarray, unexplained: np.ndarray
) -> np.ndarray:
    """The mixture of the parts with the highest restricted likelihood, by Fisher scoring."""
    seen = unexplained.T @ parts @ unexplained
    sizes = np.eye(len(parts))[0]
    for _ in range(_SCORING_STEPS):
        root = _inverse_root(np.tensordot(sizes, seen, 1))
        columns, white = (root @ seen @ root.T).reshape(len(parts), -1).T, misfits @ root.T
        sizes = nnls(columns, (white.T @ white).ravel())[0]
        sizes[0] = max(sizes[0], _LEAST_WHITE * sizes.sum())
    return np.tensordot(sizes / sizes.sum(), parts, 1)


def _level_estimators(design: Design, whitening: np.ndarray) -> np.ndarray:
    """(2, scans) weights that give the usual BOLD and perfusion responses, with unit variance."""
    course = design.stimulus() @ CURVES[USUAL]
    nuisance = np.linalg.qr(whitening @ np.column_stack([design.drift(), design.w]))[0]
    white = without_drift(np.array([course, design.w * course]) @ whitening.T, nuisance)
    return white / np.linalg.norm(white, axis=1, keepdims=True) @ whitening


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _standardised(residuals: np.ndarray) -> np.ndarray:
    return residuals / np.sqrt(np.mean(residuals**2, axis=1, keepdims=True))


def _principal_components(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's loadings on the components that stand out from chance, and on the rest."""
    n_nodes, dof = residuals.shape
    scaled = _standardised(residuals)
    power, courses = np.linalg.eigh(scaled.T @ scaled)
    # The Marchenko-Pastur edge, which independent nodes would reach.
    chance = (np.sqrt(n_nodes) + np.sqrt(dof)) ** 2
    n = min(np.sum(power > chance), _MAX_COMPONENTS, min(n_nodes, dof) // _SCANS_PER_COMPONENT)
    loadings = residuals @ courses[:, ::-1]
    return loadings[:, :n], loadings[:, n:]


def _patterns(residuals: np.ndarray, own: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """The noise within the span of (nodes, n) maps, beyond what each node's own would give."""
    sd = np.sqrt(own)[:, None]
    basis = np.linalg.qr(maps / sd)[0]
    courses = basis.T @ (residuals / sd)
    power, turn = np.linalg.eigh(courses @ courses.T / residuals.shape[1])
    return (sd * basis @ turn * np.sqrt(np.maximum(power - 1, _LEAST_STRENGTH))).T


def _redundancy(residuals: np.ndarray, graph: csr_array) -> float:
    """Resampling makes neighbours alike. This is the factor for a chain with their correlation."""
    scaled = _standardised(residuals)
    correlation = np.mean(scaled * (graph @ scaled), axis=1).sum() / max(graph.sum(), 1)
    correlation = np.clip(correlation, 0, _MAX_CORRELATION)
    return float((1 + correlation) / (1 - correlation))

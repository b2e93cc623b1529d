"""Task responses, with nilearn's design matrices and its AR(1) noise model."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .signals import blocks

_HIGH_PASS = 1 / 128


@dataclass(frozen=True)
class Events:
    """One entry for each event. Times are in seconds."""

    onset: np.ndarray
    duration: np.ndarray
    condition: tuple[str, ...]

    @property
    def conditions(self) -> list[str]:
        return sorted(set(self.condition))


def responses(events: Events, times: np.ndarray) -> np.ndarray:
    """(time, conditions) canonical responses of SPM, at these seconds. No duration: an impulse."""
    # Its import takes a second, and resting runs do without.
    from nilearn.glm.first_level import compute_regressor

    columns = []
    for name in events.conditions:
        chosen = np.array(events.condition) == name
        timing = events.onset[chosen], events.duration[chosen], np.ones(chosen.sum())
        # Events long before the first volume are harmless.
        with warnings.catch_warnings(action="ignore"):
            columns.append(compute_regressor(timing, "spm", times)[0][:, 0])
    return np.column_stack(columns) if columns else np.empty((len(times), 0))


def design_matrix(
    task: np.ndarray, nuisance: np.ndarray, times: np.ndarray, keep: np.ndarray
) -> np.ndarray:
    """The kept rows of the task's columns, then of a basis for nuisance, drift and the mean."""
    from nilearn.glm.first_level import make_first_level_design_matrix

    drift = make_first_level_design_matrix(times, high_pass=_HIGH_PASS).to_numpy()
    other = np.hstack([nuisance[keep] - nuisance[keep].mean(axis=0), drift[keep]])
    size = np.linalg.norm(other, axis=0)
    basis, singular, _ = np.linalg.svd(other[:, size > 0] / size[size > 0], full_matrices=False)
    return np.hstack([task[keep], basis[:, singular > 1e-6]])


def against_others(task: np.ndarray, column: int) -> np.ndarray:
    """The same (time, conditions) model, in which that coefficient is less the others' mean."""
    changed = task + task[:, [column]] / (task.shape[1] - 1)
    changed[:, column] = task[:, column]
    return changed


def estimable(design: np.ndarray, column: int) -> bool:
    """Whether the design can tell this column from the others, with residuals to spare."""
    others = np.delete(design, column, axis=1)
    own = design[:, column] - others @ np.linalg.lstsq(others, design[:, column])[0]
    spare = len(design) - design.shape[1]
    return bool(spare >= 10 and np.linalg.norm(own) > 0.05 * np.linalg.norm(design[:, column]))


def z_scores(
    series: np.ndarray, keep: np.ndarray, design: np.ndarray, columns: list[int]
) -> np.ndarray:
    """(columns, nodes) z of each column's response, under AR(1) noise. Flat series get 0.

    This is nilearn's `run_glm` with its coefficients in steps of 0.01, but keeps no residuals.
    """
    t, kept = np.zeros((len(columns), len(series))), np.flatnonzero(keep)
    basis = linalg.orth(design)
    dof, steps = len(design) - basis.shape[1], _autocorrelation_steps(series, kept, basis)
    for step in np.unique(steps[np.isfinite(steps)]) if columns else []:
        nodes, model = np.flatnonzero(steps == step), _whiten(design.T, step / 100).T
        basis, contrasts = linalg.orth(model), np.linalg.pinv(model)[columns]
        directions = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True) @ basis
        for rows in blocks(len(nodes), len(kept)):
            data = _whiten(series[nodes[rows]].take(kept, axis=1), step / 100)
            fitted = data @ basis
            variance = np.maximum(np.vecdot(data, data) - np.vecdot(fitted, fitted), 1e-30) / dof
            t[:, nodes[rows]] = directions @ fitted.T / np.sqrt(variance)
    return t_to_z(t, dof).astype(np.float32)


def _autocorrelation_steps(series: np.ndarray, kept: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The Yule-Walker coefficient of each residual, in whole hundredths. NaN for a flat series."""
    steps, n = np.empty(len(series)), len(kept)
    for rows in blocks(len(series), n):
        residual = series[rows].take(kept, axis=1).astype(np.float64)
        residual -= residual[:, :1].copy()
        residual -= (residual @ basis) @ basis.T
        with np.errstate(invalid="ignore"):
            lagged = np.vecdot(residual[:, 1:], residual[:, :-1])
            steps[rows] = lagged / np.vecdot(residual, residual) * n / (n - 1)
    return np.trunc(100 * steps)


def _whiten(series: np.ndarray, rho: float) -> np.ndarray:
    whitened = series.astype(np.float64)
    whitened[:, 1:] -= rho * whitened[:, :-1]
    return whitened


def t_to_z(t: np.ndarray, dof: int) -> np.ndarray:
    """Through the logarithm of p, which does not underflow however strong the response is."""
    p = special.stdtr(dof, -np.abs(t))
    log_p, tiny = np.log(np.maximum(p, 1e-300)), p < 1e-300
    # The tail is half an incomplete beta function, here in its hypergeometric form.
    a, x = dof / 2, dof / (dof + t[tiny] ** 2)
    series = special.hyp2f1(0.5, 1, a + 1, x / (x - 1))
    log_p[tiny] = (
        a * np.log(x) - np.log1p(-x) / 2 - np.log(2 * a) - special.betaln(a, 0.5) + np.log(series)
    )
    return -np.sign(t) * special.ndtri_exp(log_p)

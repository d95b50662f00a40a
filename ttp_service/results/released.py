"""The form in which figures leave the TTP: rounded, and errors as random draws."""

import numpy as np

from shared.messages import DRAWS
from shared.records import Floats


def draw_errors(covariance: Floats, generator: np.random.Generator, count: int = DRAWS) -> Floats:
    """(count, size) from N(0, covariance), which may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = (covariance + covariance.T) / 2 / np.outer(scale, scale)
    try:
        root = np.linalg.cholesky(correlation + 1e-13 * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
    return np.asarray(generator.standard_normal((count, len(scale))) @ root.T * scale)


def redrawn(errors: Floats, generator: np.random.Generator) -> Floats:
    """New draws with the same spread. Paired with the heads' draws, errors of group means would solve for p."""
    return draw_errors(errors.T @ errors / len(errors), generator)


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def coarsen(values: Floats, errors: Floats) -> Floats:
    """Rounds to a step of 1% to 10% of the standard error. Further digits could only tell about S."""
    step = 10.0 ** np.floor(np.log10(np.maximum(errors, 1e-9 * np.abs(values) + 1e-200) / 10))
    return np.asarray(np.round(values / step) * step)

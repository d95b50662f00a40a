"""Probabilities of the groups, from scores that favour no level."""

import numpy as np
from scipy.linalg import helmert

from shared.records import Floats


def contrasts(levels: int) -> Floats:
    """(levels − 1, levels), orthonormal, so that the ridge favours no level."""
    return np.asarray(helmert(levels))


def softmax(scores: Floats) -> Floats:
    logits = contrasts(len(scores) + 1).T @ scores
    odds = np.exp(np.maximum(logits - logits.max(axis=0), -40))
    return np.asarray(odds / odds.sum(axis=0))


def project_onto_simplex(point: Floats) -> Floats:
    ordered = np.sort(point)[::-1]
    excess = (np.cumsum(ordered) - 1) / np.arange(1, len(point) + 1)
    return np.asarray(np.maximum(point - excess[ordered > excess][-1], 0))

"""The noise between a true level D and the reported S, as the matrix Q[s, d] = P(S = s given D = d).

Randomized response keeps D with probability π and otherwise reports one of the other K − 1 levels.
Any report is then at most π(K − 1)/(1 − π) = e^ε times as likely under one level as under another,
which is ε-local differential privacy. That holds for one draw: m draws cost m·ε.
"""

import math
import os
from dataclasses import dataclass

import numpy as np

from shared.caching import cached_property
from shared.errors import InputError
from shared.records import Floats, Indices
from ttp_service.noise.classes import Classes

MISSING = -1


@dataclass(frozen=True)
class Channel:
    matrix: Floats
    # Where people report one of more classes than there are groups. The matrix is then that of their weights.
    classes: Classes | None = None

    def __post_init__(self) -> None:
        if (self.matrix < 0).any() or not np.allclose(self.matrix.sum(axis=0), 1, rtol=0, atol=1e-6):
            raise InputError("In the confusion matrix, each true level's probabilities must add up to 1.")
        if np.linalg.svd(self.matrix, compute_uv=False).min() < 1e-6:
            raise InputError("The reported attribute says nothing about some true level: its noise cannot be inverted.")

    @classmethod
    def randomized_response(cls, levels: int, keep: float) -> "Channel":
        if not 1 / levels < keep <= 1:
            raise InputError(
                f"keep_probability must be above 1/{levels} and at most 1 for {levels} levels; it is {keep:g}."
            )
        other = (1 - keep) / (levels - 1)
        return cls(np.where(np.eye(levels, dtype=bool), keep, other))

    @classmethod
    def of_classes(cls, classes: Classes) -> "Channel":
        return cls(classes.matrix, classes)

    @property
    def outcomes(self) -> tuple[Floats, Floats]:
        """What each possible report adds to the levels' sums, and its chance in each group.

        They are (levels, reports) and (reports, levels).
        """
        if self.classes:
            return self.classes.whole_weights, self.classes.chances[0]
        return np.eye(self.levels), self.matrix

    @staticmethod
    def keep_probability_of(levels: int, epsilon: float) -> float:
        return 1 / (1 + (levels - 1) * math.exp(-epsilon))

    @property
    def levels(self) -> int:
        return len(self.matrix)

    @property
    def keep_probability(self) -> float:
        """The mean of the diagonal, where the levels are not kept equally often."""
        return round(float(np.diag(self.matrix).mean()), 12)

    @property
    def is_uniform(self) -> bool:
        """Whether this is randomized response, and no other confusion matrix."""
        other = (1 - self.keep_probability) / (self.levels - 1)
        return np.allclose(self.matrix, np.where(np.eye(self.levels, dtype=bool), self.keep_probability, other))

    @property
    def epsilon(self) -> float | None:
        """None where some report rules a level out, so that no ε holds."""
        if not self.matrix.all():
            return None
        return float(np.log(self.matrix.max(axis=1) / self.matrix.min(axis=1)).max())

    @cached_property
    def _inverse(self) -> Floats:
        return np.hstack([np.linalg.inv(self.matrix), np.zeros((self.levels, 1))])

    def weights(self, reported: Indices) -> Floats:
        """w[k, i] = Q⁻¹[k, s_i], whose expectation is 1{D_i = k}. Zero where S is missing."""
        return self._inverse.take(reported, axis=1)

    def likelihood(self, reported: Indices) -> Floats:
        """Q[s_i, d] as (levels, rows). One where S is missing."""
        return np.hstack([self.matrix.T, np.ones((self.levels, 1))]).take(reported, axis=1)

    def posterior(self, prior: Floats, reported: Indices) -> Floats:
        joint = prior * self.likelihood(reported)
        return np.asarray(joint / joint.sum(axis=0))

    def draw(self, true: Indices, study: np.random.Generator | None = None) -> Indices:
        """Randomizes from the operating system, unless a repeatable study brings its own generator."""
        if study is None:
            uniform = (np.frombuffer(os.urandom(8 * len(true)), np.uint64) >> np.uint64(11)) / 2.0**53
        else:
            uniform = study.random(len(true))
        reported = np.zeros(len(true), np.int16)
        for threshold in np.cumsum(self.matrix, axis=0)[:-1]:
            reported += uniform >= threshold[true]
        return np.where(true == MISSING, MISSING, reported).astype(np.int16)

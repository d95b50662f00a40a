"""A report with more classes than there are groups, such as the class of a person's name.

A person adds to the sums of several groups at once, with fixed weights a_c for their class c. Their mean for a member
of group d is column d of a square matrix Q, so the estimators can treat the sums as those of an ordinary channel.

The classes come in *strata*, by what was known of the person: both names, or only one. Within the first stratum the
weights are the groups' posterior probabilities, which makes ψ = Q⁻¹ a the weighted least-squares estimate. A person in
another stratum tells less, and counts as that part of a record: their weights have the mean g · Q, with g < 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from shared.caching import cached_property
from shared.errors import InputError
from shared.records import Floats, Indices

# Weights are whole numbers of these steps, so that the private release can add them exactly.
STEPS = 128
_TOO_ALIKE = "The classes say too little about some group to tell it from the others."


def in_steps(shares: Floats) -> Indices:
    """Round each column of shares to whole steps that add up to STEPS, by largest remainders."""
    steps = np.floor(STEPS * shares).astype(np.int64)
    ranks = np.argsort(np.argsort(steps - STEPS * shares, axis=0, kind="stable"), axis=0, kind="stable")
    return np.asarray(steps + (ranks < STEPS - steps.sum(axis=0)))


def are_bounded(steps: Indices) -> bool:
    """Check, in whole numbers, that no two columns are further apart than √2 · STEPS, nor any that far from zero."""
    points = np.pad(steps.astype(np.int64), ((0, 0), (0, 1)))
    differences = points[:, :, None] - points[:, None]
    return bool((np.sum(differences**2, axis=0) <= 2 * STEPS**2).all())


def _posterior(chances: Floats, prior: Floats) -> Floats:
    """Return P(group given class) as (groups, classes). A class that nobody can have gets the prior."""
    joint = (chances + 1e-12) * prior
    return np.asarray(joint.T / joint.sum(axis=1))


def _debiased(chances: Floats, prior: Floats) -> Floats:
    """Return ψ for each class of one stratum, as (groups, classes)."""
    posterior = _posterior(chances, prior)
    if np.linalg.svd(posterior @ chances, compute_uv=False).min() < 1e-4:
        raise InputError(_TOO_ALIKE)
    return np.asarray(np.linalg.solve(posterior @ chances, posterior))


@dataclass(frozen=True)
class Classes:
    # (strata, classes in each, groups): P(class given the group and the stratum).
    chances: Floats
    prior: Floats
    # (groups, all classes), in whole STEPS.
    steps: Indices
    # The keep probability of any randomization that the chances include, and where the classes came from.
    keep_probability: float = 1.0
    table: str = ""
    parts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not are_bounded(self.steps):
            raise ValueError("one person could move the sums too far")

    @classmethod
    def of(cls, chances: Floats, prior: Floats) -> "Classes":
        def mean_squares(stratum: Floats) -> Floats:
            return np.asarray(_debiased(stratum, prior) ** 2 @ (stratum @ prior))

        best = mean_squares(chances[0])
        steps = in_steps(_posterior(chances[0], prior))
        matrix = steps @ chances[0]
        for stratum in chances[1:]:
            # At this part of a record, no group's sum is noisier than a whole record's variance allows for.
            part = min(float((best / mean_squares(stratum)).min()), 1)
            while not are_bounded(more := np.hstack([steps, np.round(part * matrix @ _debiased(stratum, prior))])):
                part *= 0.95
            steps = more.astype(np.int64)
        return cls(chances, prior, steps)

    @property
    def count(self) -> int:
        return int(self.steps.shape[1])

    @property
    def _by_class(self) -> Floats:
        """The chances of all the strata's classes, as (classes, groups)."""
        return self.chances.reshape(self.count, -1)

    @cached_property
    def whole_weights(self) -> Floats:
        """The weights of the first stratum's classes, as (groups, classes)."""
        return np.asarray(self.steps[:, : self.chances.shape[1]] / STEPS)

    @property
    def matrix(self) -> Floats:
        """Q[k, d], the mean weight on group k of a member of group d."""
        return np.asarray(self.whole_weights @ self.chances[0])

    @property
    def likeliest(self) -> Indices:
        """Each class's likeliest group."""
        return np.asarray((self._by_class * self.prior).argmax(axis=1))

    def weights_of(self, reported: Indices, priors: Floats | None) -> Indices:
        """Return each person's weights in whole STEPS, as (groups, people). Someone with no class gets zeros.

        With `priors`, one for each person, they are the usual inferred probabilities: the posterior, rounded.
        """
        if priors is None:
            return np.asarray(self.steps[:, reported] * (reported >= 0))
        joint = np.nan_to_num(priors, nan=0, posinf=0).clip(0, 1) * self._by_class.T[:, reported] + 1e-100
        return np.asarray(in_steps(joint / joint.sum(axis=0)) * (reported >= 0))

    def if_telling(self, power: float) -> "Classes":
        """Return the same weights under other chances, in which every likelihood ratio is raised to this power."""
        overall = (self.chances @ self.prior)[..., None] + 1e-12
        chances = overall * (self.chances / overall) ** power
        return replace(self, chances=chances / chances.sum(axis=1, keepdims=True))

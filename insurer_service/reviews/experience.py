"""Actual and expected claims by segment, and an interval for their ratio.

A segment's dispersion φ is the variance of its claims for each unit of them. It is 1 for Poisson counts, and about
E[X²] / E[X] for amounts X. It is measured from the squared residuals of people, so it allows for several rows a person.
"""

from dataclasses import dataclass

import numpy as np

from insurer_service.reviews.records import Ratio
from shared.design.design import distinct
from shared.records import Floats, Indices, Record

# A segment with fewer claimants says little about its own dispersion, so it gets at least the whole book's.
_FEW_CLAIMANTS = 30
# Nothing is concluded from fewer expected claims than this.
FEWEST_EXPECTED_CLAIMS = 5


def divided(top: Floats, bottom: Floats) -> Floats:
    """Divide, with zero where the divisor is not above zero."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0))


class Experience(Record):
    """Each array has one total for each level of a factor."""

    exposure: Floats
    actual: Floats
    expected: Floats
    # Of the actual claims.
    variance: Floats
    claimants: Floats

    @property
    def ratio(self) -> Floats:
        return divided(self.actual, self.expected)


@dataclass(frozen=True)
class Rows:
    """Each array has one value for each row. `actual` and `expected` are totals over its exposure."""

    person: Indices
    exposure: Floats
    actual: Floats
    expected: Floats

    def by_level(self, codes: Indices, size: int) -> Experience:
        def total(values: np.ndarray) -> Floats:
            return np.bincount(codes, values, size).astype(float)

        actual, expected = total(self.actual), total(self.expected)
        residuals = self.actual - divided(actual, expected)[codes] * self.expected
        first_rows, cells = distinct(self.person.astype(np.int64) * size + codes)
        variance = np.bincount(codes[first_rows], np.bincount(cells, residuals) ** 2, size)
        return Experience(
            exposure=total(self.exposure),
            actual=actual,
            expected=expected,
            variance=variance,
            claimants=total(self.actual > 0),
        )

    def in_total(self) -> Experience:
        return self.by_level(np.zeros(len(self.person), np.intp), 1)

    def effective_people(self) -> float:
        """Return Kish's sample size: as many people of equal exposure would measure a share equally well."""
        by_person = np.bincount(self.person, self.exposure)
        return float(by_person.sum() ** 2 / (by_person @ by_person))


@dataclass(frozen=True)
class Change:
    """One factor's experience in the newer data, and in the rows that the model was fitted on."""

    now: Experience
    at_fit: Experience

    @property
    def dispersion(self) -> Floats:
        variance = self.now.variance + self.at_fit.variance
        actual = self.now.actual + self.at_fit.actual
        own, overall = divided(variance, actual), variance.sum() / actual.sum()
        is_thin = self.now.claimants + self.at_fit.claimants < _FEW_CLAIMANTS
        return np.where(is_thin, np.maximum(own, overall), own)

    @property
    def fewest_expected(self) -> float:
        """FEWEST_EXPECTED_CLAIMS, in the unit of the claims."""
        return float(FEWEST_EXPECTED_CLAIMS * self.at_fit.actual.sum() / self.at_fit.claimants.sum())

    def intervals(self) -> list[Ratio | None]:
        """Return actual over expected for each level, with an interval that includes the error of the fit.

        The claims over φ are taken as Poisson, whose exact interval comes from the gamma distribution. The fit's own
        sample multiplies φ by 1 + (expected now) / (expected at the fit).
        """
        from scipy.special import gammaincinv

        now = self.now
        inflation = 1 + np.maximum(now.expected, 0) / np.maximum(self.at_fit.expected, self.fewest_expected)
        dispersion = self.dispersion * inflation
        counts = divided(now.actual, dispersion)
        lows = divided(dispersion * np.where(counts > 0, gammaincinv(counts, 0.025), 0), now.expected)
        highs = divided(dispersion * gammaincinv(counts + 1, 0.975), now.expected)
        return [
            Ratio(estimate=ratio, low=min(low, ratio), high=max(high, ratio)) if expected > 0 else None
            for ratio, low, high, expected in zip(now.ratio, lows, highs, now.expected, strict=True)
        ]

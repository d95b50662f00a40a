"""Turns p and δ into a tariff, and draws of their errors into draws of the tariff's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shared.design.design import Design
from shared.heads.heads import Heads
from shared.heads.splitting import Split
from shared.parallel.blocks import Backend, by_blocks
from shared.records import Floats
from shared.solver.elimination import Inverse, invert_gram
from shared.solver.families import Family, Link
from shared.solver.mixture import Cells, fit_mixture
from shared.solver.scoring import Optimum
from ttp_service.residual.membership import Membership
from ttp_service.residual.sandwich import ErrorSource, draw_coefficient_errors
from ttp_service.sums.layout import Layout, Squares
from ttp_service.sums.rows import Rows


@dataclass(frozen=True)
class Errors:
    """Joint draws, each (draws, levels, width): of p's logits, and of δ."""

    logits: Floats
    differences: Floats


_MANY_CLAIMS = 5000
# Interactions of the proxy term with a smaller root mean square than this are taken as none.
_NEGLIGIBLE = 1e-5


class _Linearised(NamedTuple):
    """A linear tariff's values in each cell."""

    # μ_d, as (levels, cells).
    prices: Floats
    # Σ p μ
    mean: Floats
    # The weight of a residual in the GLM's score.
    weights: Floats


def _score_errors(layout: Layout, weights: Floats, errors: Floats, width: int) -> Floats:
    """Return Σ x · weight_d · (x · error_d) over the cells x and the levels d, as (draws, width)."""
    padding = layout.cells.width - errors.shape[-1]
    total = np.zeros((len(errors), width))
    for level, level_weights in enumerate(weights):
        # The layout's own bands come last, and δ has none of them.
        padded = np.pad(errors[:, [level]], ((0, 0), (0, 0), (0, padding)))
        total += layout.gram(level_weights).times(padded)[:, 0, :width]
    return total


def _projected_errors(
    membership: Membership, errors: Errors, weights: Floats, slopes: Floats, prices: Floats, inverse: Inverse
) -> Floats:
    """Return how the errors move the mixture Σ p μ, projected on the main effects under the given weights.

    An error in δ_d moves it by p_d · slope_d, and one in the logit of p_d by p_d (μ_d − Σ p μ).
    """
    layout, propensities = membership.layout, membership.propensities
    deviations = prices - np.einsum("kn,kn->n", propensities, prices)
    by_differences = _score_errors(layout, weights * propensities * slopes, errors.differences, inverse.partition.width)
    by_logits = _score_errors(layout, weights * propensities * deviations, errors.logits, inverse.partition.width)
    return inverse.times((by_differences + by_logits)[:, None])


def _sandwich_errors(
    rows: Rows, glm: Optimum, mean: Floats, weights: Floats, count: int, generator: np.random.Generator
) -> Floats:
    """Draw a GLM's errors, as (draws, width), clustered by person. They are public, and the same for every head."""
    cell = rows.layout.cell

    def scores_of(block: slice) -> Floats:
        residuals = rows.y[block] - rows.v[block] * mean[cell[block]]
        return weights[cell[block]] * residuals

    meat = Squares(rows.layout, by_blocks(scores_of, len(cell))).gram(np.ones(len(mean)))
    return draw_coefficient_errors(glm.covariance, [ErrorSource(meat + glm.prior)], count, generator)[:, 0]


@dataclass(frozen=True)
class LinearTariff:
    """Head d is a GLM's coefficients plus δ_d. The GLM is fitted so that Σ p μ matches the claims."""

    rows: Rows
    membership: Membership
    heads: Heads
    common: Optimum
    split = None

    @classmethod
    def fit(cls, rows: Rows, membership: Membership, differences: Floats, backend: Backend) -> "LinearTariff":
        family, propensities = rows.family, membership.propensities
        # With few claims, credibility can settle in two places. From a flat start it finds the insurer's own.
        flat = np.eye(1, rows.pooled.shape[-1]) * family.score(rows.totals.rate)
        has_few_claims = rows.peers.total(np.count_nonzero(rows.y)) < _MANY_CLAIMS
        start = flat if has_few_claims else rows.pooled
        group_shares = rows.peers.total(propensities @ rows.exposure) / rows.all_exposure
        start = start - group_shares @ differences
        common = fit_mixture(
            rows.totals,
            propensities,
            family,
            rows.sparse,
            start=start,
            differences=differences,
            credibility="every factor",
            backend=backend,
        )
        return cls(rows, membership, Heads.linear(family.link, common.coefficients + differences), common)

    def prices(self, design: Design, unaware: Floats) -> Floats:
        return self.heads.prices(design)

    def _linearised(self) -> _Linearised:
        family, propensities = self.rows.family, self.membership.propensities
        prices = self.heads.prices(self.rows.layout.cells)
        mean = np.einsum("kn,kn->n", propensities, prices)
        slope = np.einsum("kn,kn->n", propensities, family.slope(prices))
        return _Linearised(prices, mean, weights=slope / (family.variance(mean) * self.common.dispersion))

    def attribute_errors(self, errors: Errors) -> Floats:
        """Return the heads' errors that come of p and δ. The unaware price shares all their other errors."""
        prices, _, weights = self._linearised()
        slopes = self.rows.family.slope(prices)
        inverse = self.common.covariance
        shift = _projected_errors(self.membership, errors, weights * self.rows.exposure, slopes, prices, inverse)
        return errors.differences - shift

    def claim_errors(self, count: int, generator: np.random.Generator) -> Floats:
        """Draw the errors of the common GLM, which come of the claims' noise."""
        _, mean, weights = self._linearised()
        return _sandwich_errors(self.rows, self.common, mean, weights, count, generator)


@dataclass(frozen=True)
class SplitTariff:
    """The insurer's own price, split by δ."""

    rows: Rows
    membership: Membership
    heads: Heads
    split: Split
    # For a base price: the inverse Gram matrix that projects the proxy term on the main effects.
    projection: Inverse | None = None

    @classmethod
    def of_trees(cls, rows: Rows, membership: Membership, differences: Floats, link: Link) -> "SplitTariff":
        """Split the trees' price so that Σ p μ is that price."""
        split = Split(group_logits=_group_logits(membership, differences))
        return cls(rows, membership, Heads.linear(link, differences), split)

    @classmethod
    def of_base_price(cls, rows: Rows, membership: Membership, differences: Floats, base: Floats) -> "SplitTariff":
        """Take out of a base price as much of the proxy term as it contains.

        The proxy term t = log Σ p ρ, where ρ_d = exp(δ_d · x̃), has main effects t₁ and interactions t₂. The base price
        contains t₁ and a share λ of t₂. With t₁ taken off δ, Σ p ρ is exp t₂, so the price is divided by its power λ.
        """
        layout = rows.layout
        proxy = np.log(np.einsum("kn,kn->n", membership.propensities, np.exp(layout.cells.scores(differences))))
        inverse = invert_gram(layout.gram(rows.exposure))
        main_effects = inverse.times(layout.totals(rows.exposure * proxy)[None])
        power = _share_in_base_price(rows, proxy - layout.cells.scores(main_effects)[0], base)
        split = Split(group_logits=_group_logits(membership, differences), power=power)
        return cls(rows, membership, Heads.linear("log", differences - main_effects), split, inverse)

    def prices(self, design: Design, unaware: Floats) -> Floats:
        return self.split.prices(self.heads, design, unaware)

    def attribute_errors(self, errors: Errors) -> Floats:
        """Return the heads' errors that come of p and δ, less any main effects that were taken off δ."""
        if self.projection is None:
            return errors.differences
        relative = self.heads.prices(self.rows.layout.cells)
        relative /= np.einsum("kn,kn->n", self.membership.propensities, relative)
        shift = _projected_errors(self.membership, errors, self.rows.exposure, relative, relative, self.projection)
        return errors.differences - shift

    def claim_errors(self, count: int, generator: np.random.Generator) -> Floats:
        """Draw the errors of the plain GLM, which stands in for the insurer's own price."""
        rows, family = self.rows, self.rows.family
        mean = family.mean(rows.layout.cells.scores(rows.pooled)[0])
        weights = family.slope(mean) / (family.variance(mean) * rows.pooled_fit.dispersion)
        return _sandwich_errors(rows, rows.pooled_fit, mean, weights, count, generator)


def _group_logits(membership: Membership, differences: Floats) -> Floats:
    """Return p's coefficients on the insurer's own columns, as (levels, width)."""
    return membership.logits(membership.solution.coefficients)[:, : differences.shape[1]]


def _share_in_base_price(rows: Rows, interactions: Floats, base: Floats) -> float:
    """Return λ, the share of the proxy term's interactions t₂ that the base price b contains.

    1 − λ is the coefficient of t₂ in a GLM of the claims on the main effects and t₂, with the offset log b.
    """
    layout, peers = rows.layout, rows.peers
    scale = float(np.sqrt(peers.total(interactions**2 @ rows.exposure) / rows.all_exposure))
    if scale < _NEGLIGIBLE:
        return 1.0
    family = rows.family if rows.family.link == "log" else Family("poisson")
    # Under a log link, an offset moves into the claims and the exposure. Its level must not matter.
    offset = base * (rows.all_exposure / peers.total(base @ rows.v))
    y = rows.y * offset ** (1 - family.power)
    v = rows.v * offset ** (2 - family.power)
    # t₂ goes in as the first number, next to the intercept.
    column = 1
    numbers = np.vstack([interactions / scale, layout.cells.numbers])
    cells = Design(numbers=numbers, codes=layout.cells.codes, sizes=layout.cells.sizes)
    totals = Cells.of(cells, layout.cell, y, v, peers)
    fit = fit_mixture(totals, np.ones((1, cells.rows)), family, np.insert(rows.sparse, column, False))
    (coefficients,) = fit.coefficients
    return float(np.clip(1 - coefficients[column] / scale, 0, 1))


Tariff = LinearTariff | SplitTariff

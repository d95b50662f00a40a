"""From p and δ to a tariff, and from draws of their errors to draws of its own."""

from dataclasses import dataclass

import numpy as np

from shared.design.design import Design
from shared.heads.heads import Heads
from shared.heads.splitting import Split
from shared.parallel.blocks import Backend, by_blocks
from shared.records import Floats
from shared.solver.families import Family, Link
from shared.solver.mixture import Cells, fit_mixture
from shared.solver.scoring import Optimum, invert_gram
from ttp_service.residual.membership import Membership
from ttp_service.results.released import draw_errors
from ttp_service.sums.layout import Layout, Squares
from ttp_service.sums.rows import Rows


@dataclass(frozen=True)
class Errors:
    """Joint draws, each (draws, levels, width): of p's logits, and of δ."""

    logits: Floats
    differences: Floats


_MANY_CLAIMS = 5000


def _moved(layout: Layout, weights: Floats, errors: Floats, width: int) -> Floats:
    """Σ over cells and levels of x · weight · (x · error), as (draws, width)."""
    size = errors.shape[-1]
    return np.asarray(sum(errors[:, d] @ layout.gram(each)[:size, :width] for d, each in enumerate(weights)))


def _projected_errors(
    membership: Membership, errors: Errors, weights: Floats, slopes: Floats, prices: Floats, inverse: Floats
) -> Floats:
    """How the errors move the mixture Σ p μ, projected on the main effects under the given weights."""
    layout, groups = membership.sums.query.layout, membership.groups
    spread = prices - np.einsum("kn,kn->n", groups, prices)
    by_differences = _moved(layout, weights * groups * slopes, errors.differences, len(inverse))
    by_logits = _moved(layout, weights * groups * spread, errors.logits, len(inverse))
    return np.asarray((by_differences + by_logits) @ inverse)[:, None]


def _sandwich_errors(rows: Rows, glm: Optimum, mean: Floats, weights: Floats, generator: np.random.Generator) -> Floats:
    """(draws, width), clustered by person. They are public, and the same for every head."""
    cell = rows.layout.cell
    scores = by_blocks(lambda some: weights[cell[some]] * (rows.y[some] - rows.v[some] * mean[cell[some]]), len(cell))
    meat, bread = Squares(rows.layout, scores).gram(np.ones(len(mean))), glm.covariance()
    return draw_errors(bread @ (meat + glm.prior) @ bread, generator)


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
        family, groups = rows.family, membership.groups
        # With few claims, credibility can settle in two places. From a flat start it finds the insurer's own.
        flat = np.eye(1, rows.pooled.shape[-1]) * family.score(rows.totals.rate)
        start = flat if rows.peers.total(np.count_nonzero(rows.y)) < _MANY_CLAIMS else rows.pooled
        start = start - rows.peers.total(groups @ rows.exposure) / rows.all_exposure @ differences
        common = fit_mixture(
            rows.totals,
            groups,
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

    def _linearised(self) -> tuple[Floats, Floats, Floats]:
        """By cell: the heads, their mixture, and the weight of a residual in the GLM's score."""
        family, groups = self.rows.family, self.membership.groups
        prices = self.heads.prices(self.rows.layout.cells)
        mean = np.einsum("kn,kn->n", groups, prices)
        slope = np.einsum("kn,kn->n", groups, family.slope(prices))
        return prices, mean, slope / (family.variance(mean) * self.common.dispersion)

    def attribute_errors(self, errors: Errors) -> Floats:
        """The heads' errors that come of p and δ. The unaware price shares all the rest."""
        prices, _, weights = self._linearised()
        slopes, inverse = self.rows.family.slope(prices), self.common.covariance()
        shift = _projected_errors(self.membership, errors, weights * self.rows.exposure, slopes, prices, inverse)
        return errors.differences - shift

    def claim_errors(self, generator: np.random.Generator) -> Floats:
        _, mean, weights = self._linearised()
        return _sandwich_errors(self.rows, self.common, mean, weights, generator)


@dataclass(frozen=True)
class SplitTariff:
    """The insurer's own price, split by δ."""

    rows: Rows
    membership: Membership
    heads: Heads
    split: Split
    # For a base price: the inverse Gram matrix that projects the proxy term on the main effects.
    projection: Floats | None = None

    @classmethod
    def of_trees(cls, rows: Rows, membership: Membership, differences: Floats, link: Link) -> "SplitTariff":
        split = Split(group_logits=_group_logits(membership, differences))
        return cls(rows, membership, Heads.linear(link, differences), split)

    @classmethod
    def of_base_price(cls, rows: Rows, membership: Membership, differences: Floats, base: Floats) -> "SplitTariff":
        """The proxy term t = log Σ p ρ has main effects t₁ and a rest t₂, of which the base price holds λ.

        With t₁ taken off δ, Σ p ρ is exp t₂, so the price is divided by its power λ.
        """
        layout = rows.layout
        proxy = np.log(np.einsum("kn,kn->n", membership.groups, np.exp(layout.cells.scores(differences))))
        inverse = invert_gram(layout.gram(rows.exposure), layout.cells)
        main_effects = (inverse @ layout.totals(rows.exposure * proxy))[None]
        power = _share_held(rows, proxy - layout.cells.scores(main_effects)[0], base)
        split = Split(group_logits=_group_logits(membership, differences), power=power)
        return cls(rows, membership, Heads.linear("log", differences - main_effects), split, inverse)

    def prices(self, design: Design, unaware: Floats) -> Floats:
        return self.split.prices(self.heads, design, unaware)

    def attribute_errors(self, errors: Errors) -> Floats:
        if self.projection is None:
            return errors.differences
        relative = self.heads.prices(self.rows.layout.cells)
        relative /= np.einsum("kn,kn->n", self.membership.groups, relative)
        shift = _projected_errors(self.membership, errors, self.rows.exposure, relative, relative, self.projection)
        return errors.differences - shift

    def claim_errors(self, generator: np.random.Generator) -> Floats:
        """Of the plain GLM, which stands in for the insurer's own price."""
        rows, family = self.rows, self.rows.family
        mean = family.mean(rows.layout.cells.scores(rows.pooled)[0])
        weights = family.slope(mean) / (family.variance(mean) * rows.pooled_fit.dispersion)
        return _sandwich_errors(rows, rows.pooled_fit, mean, weights, generator)


def _group_logits(membership: Membership, differences: Floats) -> Floats:
    return membership.logits(membership.solution.coefficients)[:, : differences.shape[1]]


def _share_held(rows: Rows, rest: Floats, base: Floats) -> float:
    """1 − λ is the coefficient of t₂ in a GLM of the claims on the main effects and t₂, with the offset log b."""
    layout, peers = rows.layout, rows.peers
    scale = float(np.sqrt(peers.total(rest**2 @ rows.exposure) / rows.all_exposure))
    if scale < 1e-5:
        return 1.0
    family = rows.family if rows.family.link == "log" else Family("poisson")
    # Under a log link, an offset moves into the claims and the exposure. Its level must not matter.
    offset = base * (rows.all_exposure / peers.total(base @ rows.v))
    y, v = rows.y * offset ** (1 - family.power), rows.v * offset ** (2 - family.power)
    cells = Design(
        numbers=np.vstack([rest / scale, layout.cells.numbers]), codes=layout.cells.codes, sizes=layout.cells.sizes
    )
    fit = fit_mixture(
        Cells.of(cells, layout.cell, y, v, peers), np.ones((1, cells.rows)), family, np.insert(rows.sparse, 1, False)
    )
    return float(np.clip(1 - fit.coefficients[0, 1] / scale, 0, 1))


Tariff = LinearTariff | SplitTariff

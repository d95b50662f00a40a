"""The proxy effect: how far the fair price is from the unaware one, and whether chance could explain it."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from shared.caching import cached_property
from shared.design.design import Design, spread_evenly
from shared.design.matrix import Matrix
from shared.heads.heads import Heads
from shared.heads.splitting import drawn_prices
from shared.messages import ProxyEffect
from shared.records import Floats, Indices
from shared.solver.families import link_slope
from ttp_service.residual.draws import EACH_DRAW, ESTIMATE
from ttp_service.residual.estimation import ResidualFit
from ttp_service.residual.heads import Errors
from ttp_service.results.released import rounded

_SAMPLE_ROWS = 2000
_DRAWS_AT_ONCE = 25
# Sorting by cell spreads the sampled rows better, which matters only while a cell can get many of them.
_SORTED_ROWS = 300_000
# Two tests share a 5% chance of a false finding: of each group's mean move, and of the moves' overall size.
_GROUP_LEVEL = 0.045
_SIZE_LEVEL = 0.005
# A move smaller than this share of the mean price is rounding error.
_NEGLIGIBLE = 1e-6
_LARGEST_RELATIVE_ERROR = 1e6


def at_same_total(fair: Floats, unaware: Floats) -> Floats:
    """Return the move from the unaware to the fair price: fair / mean(fair) − unaware / mean(unaware)."""
    return np.asarray(fair / fair.mean(axis=-1, keepdims=True) - unaware / unaware.mean())


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _finite(errors: Floats) -> Floats:
    return np.nan_to_num(errors).clip(-_LARGEST_RELATIVE_ERROR, _LARGEST_RELATIVE_ERROR)


class MeanErrors(NamedTuple):
    """The relative errors of each group's mean expected cost and mean fair price, each as (draws, levels)."""

    cost: Floats
    fair_price: Floats


class _Drawn(NamedTuple):
    # (draws, rows)
    fair_prices: Floats
    # (draws, levels): each group's mean best estimate.
    mean_costs: Floats


@dataclass(frozen=True)
class Effect:
    """A fit's prices under each draw of its errors, on a sample of rows that is spread evenly over the exposure."""

    fit: ResidualFit
    errors: Errors

    @cached_property
    def head_errors(self) -> Floats:
        return self.fit.tariff.attribute_errors(self.errors)

    @cached_property
    def share_errors(self) -> Floats:
        return self.fit.share_errors(self.errors)

    @cached_property
    def sample(self) -> Indices:
        """This peer's rows of the sample."""
        rows, cell = self.fit.rows, self.fit.rows.layout.cell
        count = max(round(_SAMPLE_ROWS * float(rows.v.sum()) / rows.all_exposure), 1)
        if len(cell) > _SORTED_ROWS:
            return spread_evenly(rows.v, count)
        order = np.argsort(cell, kind="stable")
        return np.asarray(order[spread_evenly(rows.v[order], count)])

    @cached_property
    def propensities(self) -> Floats:
        """p on the whole sample, as (levels, rows)."""
        cell = self.fit.rows.layout.cell[self.sample]
        return self.fit.rows.peers.joined(self.fit.membership.propensities.take(cell, axis=1))

    @property
    def _member_weights(self) -> Floats:
        """The weights that give a mean over each group's members, as (levels, rows)."""
        return np.asarray(self.propensities / self.propensities.sum(axis=1, keepdims=True))

    @cached_property
    def design(self) -> Design:
        return self.fit.rows.peers.joined_rows(self.fit.rows.design.take(self.sample))

    @cached_property
    def _unaware(self) -> Floats:
        return np.asarray(self.fit.rows.peers.joined(self.fit.unaware[self.sample]))

    @cached_property
    def _matrix(self) -> Matrix:
        return Matrix(self.design)

    @cached_property
    def best_estimates(self) -> Floats:
        return self.fit.tariff.prices(self.design, self._unaware)

    @cached_property
    def _drawn(self) -> _Drawn:
        """The prices under each draw of the errors in p, δ and P*."""
        tariff, members = self.fit.tariff, self._member_weights
        fair, costs = [], []
        for start in range(0, len(self.head_errors), _DRAWS_AT_ONCE):
            batch = slice(start, start + _DRAWS_AT_ONCE)
            head_errors, logit_errors = self.head_errors[batch], self.errors.logits[batch]
            prices = drawn_prices(tariff.heads, tariff.split, self._matrix, self._unaware, head_errors, logit_errors)
            fair.append(np.einsum("k,krn->rn", self.fit.shares, prices))
            costs.append(np.einsum("kn,krn->rk", members, prices))
        fair_prices = np.vstack(fair) + self.share_errors @ self.best_estimates
        return _Drawn(fair_prices, np.vstack(costs))

    @cached_property
    def _fair(self) -> Floats:
        """The fair prices, as (1 + draws, rows)."""
        return np.vstack([self.fit.shares @ self.best_estimates, self._drawn.fair_prices])

    def mean_errors(self, claim_errors: Floats) -> MeanErrors:
        """Return the errors of the groups' means, with the GLM's `claim_errors` added by the delta method."""
        members, prices = self._member_weights, self.best_estimates
        # A base price is taken as given, so the claims' errors do not move it.
        sensitivity = 0 if self.fit.request.has_base_price else 1
        slopes = link_slope(self.fit.tariff.heads.link, prices) * sensitivity
        cost_gradient = self._matrix.totals(members * slopes)
        costs = self._drawn.mean_costs + claim_errors @ cost_gradient.T
        fair_gradient = self._matrix.totals(members * (self.fit.shares @ slopes))
        fair = self._by_group(self._fair[EACH_DRAW]) + claim_errors @ fair_gradient.T
        with np.errstate(all="ignore"):
            cost_errors = costs / np.sum(members * prices, axis=1) - 1
            fair_errors = fair / self._by_group(self._fair[ESTIMATE]) - 1
        return MeanErrors(_finite(cost_errors), _finite(fair_errors))

    @cached_property
    def moves(self) -> Floats:
        """Each row's move from the unaware to the fair price, as a share of the mean price."""
        return at_same_total(self._fair[ESTIMATE], self._unaware)

    @cached_property
    def move_errors(self) -> Floats:
        """The errors of the moves, as (draws, rows)."""
        with np.errstate(all="ignore"):
            errors = at_same_total(self._fair[EACH_DRAW], self._fair[ESTIMATE])
        return np.nan_to_num(errors, nan=1, posinf=1, neginf=-1)

    def _by_group(self, values: Floats) -> Floats:
        """Return each group's mean of the values: Σ p_d · value / Σ p_d."""
        return np.asarray(values @ self.propensities.T / self.propensities.sum(axis=1))

    @property
    def group_errors(self) -> Floats:
        """The errors of each group's mean move, as (draws, levels), in units of the price."""
        return np.asarray(self._by_group(self.move_errors) * self._unaware.mean())

    def _moves_of_differences(self) -> Floats:
        """Return the moves that δ alone causes, to first order. Learned ridges also move a price a little."""
        fit, tariff = self.fit, self.fit.tariff
        # Treating δ itself as one draw of an error gives what it adds to the heads.
        as_error = Errors(logits=np.zeros_like(self.errors.logits[:1]), differences=fit.differences[None])
        (change,) = tariff.attribute_errors(as_error)
        heads_without = Heads.linear(tariff.heads.link, tariff.heads.linear_coefficients - change)
        return at_same_total(self._fair[ESTIMATE], fit.shares @ heads_without.prices(self.design))

    def _is_significant(self, moves: Floats) -> bool:
        """Test whether some group's mean move, or the moves' overall size, is beyond the estimation error."""
        levels = len(self.propensities)
        # Two groups' moves are one comparison. With more, one could stand out by luck, so the critical value rises.
        comparisons = levels if levels > 2 else 1
        critical_value = NormalDist().inv_cdf(1 - _GROUP_LEVEL / 2 / comparisons)
        standard_errors = np.sqrt(np.mean(self._by_group(self.move_errors) ** 2, axis=0))
        if (np.abs(self._by_group(moves)) > critical_value * standard_errors + _NEGLIGIBLE).any():
            return True
        sizes_by_chance = np.sqrt(np.mean(self.move_errors**2, axis=1))
        return bool(root_mean_square(moves) > np.quantile(sizes_by_chance, 1 - _SIZE_LEVEL) + _NEGLIGIBLE)

    def summary(self) -> ProxyEffect:
        """Return the mean absolute move, what error alone would give, and whether the effect is significant."""
        is_clear = self._is_significant(self.moves)
        if is_clear and self.fit.tariff.split is None:
            is_clear = self._is_significant(self._moves_of_differences())
        return ProxyEffect(
            size=rounded(float(np.abs(self.moves).mean())),
            noise=rounded(float(np.abs(self.move_errors).mean()), digits=2),
            is_clear=is_clear,
        )

"""The proxy effect: how far the fair price is from the unaware one, and whether chance could explain it."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from shared.caching import cached_property
from shared.design.design import Design, spread_evenly
from shared.design.matrix import Matrix
from shared.heads.heads import Heads
from shared.heads.splitting import drawn_prices
from shared.messages import ProxyEffect
from shared.records import Floats, Indices
from shared.solver.families import link_slope
from ttp_service.residual.estimation import ResidualFit
from ttp_service.residual.heads import Errors
from ttp_service.results.released import rounded

_JUDGED_ROWS = 2000
_DRAWS_AT_ONCE = 25
# Sorting by cell spreads the judged rows better, which matters only while a cell can get many of them.
_SORTED_ROWS = 300_000
# Two tests share a 5% chance of a false finding: of each group's mean move, and of the moves' overall size.
_GROUP_LEVEL = 0.045
_SIZE_LEVEL = 0.005


def at_same_total(fair: Floats, unaware: Floats) -> Floats:
    """The move from the unaware to the fair price, as a share of the mean price."""
    return np.asarray(fair / fair.mean(axis=-1, keepdims=True) - unaware / unaware.mean())


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True)
class Effect:
    """Judged on rows spread evenly over the exposure."""

    fit: ResidualFit
    errors: Errors

    @cached_property
    def head_errors(self) -> Floats:
        return self.fit.tariff.attribute_errors(self.errors)

    @cached_property
    def share_errors(self) -> Floats:
        return self.fit.share_errors(self.errors)

    @cached_property
    def chosen(self) -> Indices:
        """This peer's part of those rows."""
        rows, cell = self.fit.rows, self.fit.rows.layout.cell
        count = max(round(_JUDGED_ROWS * float(rows.v.sum()) / rows.all_exposure), 1)
        if len(cell) > _SORTED_ROWS:
            return spread_evenly(rows.v, count)
        order = np.argsort(cell, kind="stable")
        return np.asarray(order[spread_evenly(rows.v[order], count)])

    @cached_property
    def groups(self) -> Floats:
        return self.fit.rows.peers.joined(self.fit.membership.groups.take(self.fit.rows.layout.cell[self.chosen], 1))

    @cached_property
    def design(self) -> Design:
        return self.fit.rows.peers.joined_rows(self.fit.rows.design.take(self.chosen))

    @cached_property
    def _unaware(self) -> Floats:
        return np.asarray(self.fit.rows.peers.joined(self.fit.unaware[self.chosen]))

    @cached_property
    def _matrix(self) -> Matrix:
        return Matrix(self.design)

    @cached_property
    def best_estimates(self) -> Floats:
        return self.fit.tariff.prices(self.design, self._unaware)

    @cached_property
    def _drawn(self) -> tuple[Floats, Floats]:
        """For each draw: the fair prices, and each group's mean best estimate."""
        fit, tariff, members = self.fit, self.fit.tariff, self.groups / self.groups.sum(axis=1, keepdims=True)
        fair, costs = [], []
        for start in range(0, len(self.head_errors), _DRAWS_AT_ONCE):
            errors = (each[start : start + _DRAWS_AT_ONCE] for each in (self.head_errors, self.errors.logits))
            drawn = drawn_prices(tariff.heads, tariff.split, self._matrix, self._unaware, *errors)
            fair.append(np.einsum("k,krn->rn", fit.shares, drawn))
            costs.append(np.einsum("kn,krn->rk", members, drawn))
        return np.vstack(fair) + self.share_errors @ self.best_estimates, np.vstack(costs)

    @cached_property
    def _fair(self) -> Floats:
        """(1 + draws, rows), the estimate first."""
        return np.vstack([self.fit.shares @ self.best_estimates, self._drawn[0]])

    def mean_errors(self, claim_errors: Floats) -> tuple[Floats, Floats]:
        """(draws, levels), twice: the relative errors of each group's mean expected cost and mean fair price."""
        members, prices = self.groups / self.groups.sum(axis=1, keepdims=True), self.best_estimates
        # A base price is taken as given.
        slopes = link_slope(self.fit.tariff.heads.link, prices) * (not self.fit.request.has_base_price)
        costs = self._drawn[1] + claim_errors @ self._matrix.totals(members * slopes).T
        fair = (
            self._by_group(self._fair[1:]) + claim_errors @ self._matrix.totals(members * (self.fit.shares @ slopes)).T
        )
        with np.errstate(all="ignore"):
            errors = costs / np.sum(members * prices, axis=1) - 1, fair / self._by_group(self._fair[0]) - 1
        return np.nan_to_num(errors[0]).clip(-1e6, 1e6), np.nan_to_num(errors[1]).clip(-1e6, 1e6)

    @cached_property
    def moves(self) -> Floats:
        return at_same_total(self._fair[0], self._unaware)

    @cached_property
    def move_errors(self) -> Floats:
        with np.errstate(all="ignore"):
            errors = at_same_total(self._fair[1:], self._fair[0])
        return np.nan_to_num(errors, nan=1, posinf=1, neginf=-1)

    def _by_group(self, values: Floats) -> Floats:
        return np.asarray(values @ self.groups.T / self.groups.sum(axis=1))

    @property
    def group_errors(self) -> Floats:
        """(draws, levels): the errors of each group's mean move, in units of the price."""
        return np.asarray(self._by_group(self.move_errors) * self._unaware.mean())

    def _moves_of_differences(self) -> Floats:
        """To first order, the moves that δ alone causes. Learned ridges also move a price a little by themselves."""
        fit, tariff = self.fit, self.fit.tariff
        change = tariff.attribute_errors(Errors(np.zeros_like(self.errors.logits[:1]), fit.differences[None]))[0]
        heads = Heads.linear(tariff.heads.link, tariff.heads.members[0].layers[0] - change)
        return at_same_total(self._fair[0], fit.shares @ heads.prices(self.design))

    def _stands_out(self, moves: Floats) -> bool:
        levels, sizes = len(self.groups), np.sqrt(np.mean(self.move_errors**2, axis=1))
        # Two groups' moves are one comparison. With more, one could stand out by luck, so the bar rises.
        bar = NormalDist().inv_cdf(1 - _GROUP_LEVEL / 2 / (levels if levels > 2 else 1))
        spread = np.sqrt(np.mean(self._by_group(self.move_errors) ** 2, axis=0))
        by_group = (np.abs(self._by_group(moves)) > bar * spread + 1e-6).any()
        return bool(by_group or root_mean_square(moves) > np.quantile(sizes, 1 - _SIZE_LEVEL) + 1e-6)

    def summary(self) -> ProxyEffect:
        is_clear = self._stands_out(self.moves)
        if is_clear and self.fit.tariff.split is None:
            is_clear = self._stands_out(self._moves_of_differences())
        return ProxyEffect(
            size=rounded(float(np.abs(self.moves).mean())),
            noise=rounded(float(np.abs(self.move_errors).mean()), 2),
            is_clear=is_clear,
        )

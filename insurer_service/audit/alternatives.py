"""Less discriminatory alternatives: changed tariffs, each with the gap that it leaves and what it costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from insurer_service.audit.columns import positive
from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.policy_costs import PolicyCosts
from insurer_service.audit.rules import CAPPED, FAIR, REBUILT, REFITTED, WITHOUT
from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE
from insurer_service.pricing.segments import control_cells, evened_out
from insurer_service.pricing.validation import score_price
from shared.design.design import spread_evenly
from shared.errors import quoted
from shared.records import Floats

# Caps are tried at this many quantiles of the relativities, and at this many evenly spaced values.
_QUANTILE_CAPS = 21
_EVEN_CAPS = 12
# A cap that closes the whole gap often flattens the factor, so it stops at this share of the gap.
_LEFT_BY_A_CAP = 0.2
_BLENDS = np.linspace(0.1, 1, 19)
_SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class Alternative:
    name: str
    description: str
    # For every row, at today's total premium.
    prices: Floats
    # The factor that is changed, and the log of what today's price is multiplied by in each of its levels.
    factor: str | None = None
    log_multipliers: Floats | None = None
    # For a rebuilt tariff: its log relativities, on the design of `PolicyCosts`.
    coefficients: Floats | None = None


class _TodayByGroup(NamedTuple):
    # The log of each group's mean price, by the model of p.
    modelled: Floats
    # Their errors, as (levels, draws).
    errors: Floats
    # The logs that the TTP measured, less the modelled ones.
    missed: Floats


def _caps_to_try(relativities: Floats, exposure: Floats) -> list[float]:
    """Return caps on a factor's log relativities, the mildest first."""
    order = np.argsort(relativities)
    quantiles = relativities[order[spread_evenly(exposure[order], _QUANTILE_CAPS)]]
    highest = relativities.max()
    caps = np.append(quantiles, np.linspace(0, highest, _EVEN_CAPS))
    binding: list[float] = np.unique(caps[caps < highest])[::-1].tolist()
    return binding or [0.0]


@dataclass(frozen=True)
class Alternatives:
    """Builds the changed tariffs, and works out their figures."""

    policies: PolicyCosts

    @property
    def _today(self) -> Floats:
        return self.policies.audited.on_all.charged

    @cached_property
    def _fit(self) -> LeastSquares:
        return LeastSquares.of(self.policies.design, self.policies.exposure)

    def _log_relativities(self, prices: Floats) -> Floats:
        exposure = self.policies.exposure
        return self._fit.coefficients(exposure * np.log(positive(prices, exposure)))

    def _to_same_total(self, prices: Floats, total_of: Floats) -> float:
        """Return the multiplier that brings `prices` to the total premium of `total_of`."""
        v = self.policies.audited.priced.book.v
        return float(total_of @ v / (prices @ v))

    def _log_group_means(self, prices: Floats, keeps_direct_use: bool) -> Floats:
        """Return the log of each group's mean price, by the model of p."""
        policies = self.policies
        members = policies.propensities * policies.exposure
        paid = members * policies.surcharges if keeps_direct_use else members
        return np.asarray(np.log(paid @ prices / members.sum(axis=1)))

    def _errors_of_group_means(self, prices: Floats) -> Floats:
        """Return how the errors of p move each group's mean price, as (levels, draws)."""
        audited = self.policies.audited
        propensities = audited.on_sample.propensities[:, EACH_DRAW]
        means = propensities @ self.policies.at_mean_of_one(prices)[audited.rows] / propensities.sum(axis=2)
        return np.asarray(means - means.mean(axis=1, keepdims=True))

    @cached_property
    def _today_by_group(self) -> _TodayByGroup:
        comparison = self.policies.comparison
        today = self.policies.at_mean_of_one(self._today)
        modelled = self._log_group_means(today, keeps_direct_use=True)
        premiums = comparison.central.premiums[ESTIMATE]
        exposure = comparison.central.exposure[ESTIMATE]
        overall = premiums.sum() / exposure.sum()
        measured = np.log(premiums / exposure / overall)
        missed = np.where(comparison.has_claims, measured - modelled, 0)
        return _TodayByGroup(modelled, self._errors_of_group_means(today), missed)

    def _log_changes(self, alternative: Alternative) -> Floats:
        """Return the log of what an alternative multiplies each group's premiums by.

        p is shrunk in thin levels, so it misses part of what each group pays today. An alternative is taken to keep as
        much of that part as it keeps of today's relativities in those levels.
        """
        today = self._today_by_group
        errors = self._errors_of_group_means(alternative.prices)
        # The errors of p lie mostly in the thin levels, so the slope of these errors on today's is the share kept.
        kept = (errors * today.errors).sum(axis=1) / ((today.errors**2).sum(axis=1) + 1e-100)
        prices = self.policies.at_mean_of_one(alternative.prices)
        modelled = self._log_group_means(prices, keeps_direct_use=alternative.factor is not None)
        return np.asarray(modelled - today.modelled + (np.clip(kept, 0, 1) - 1) * today.missed)

    def _fee(self, alternative: Alternative) -> float:
        """Return the alternative's flat fee. The model's fair price has none, unless it corrects a base price."""
        has_no_fee = alternative.name == FAIR and not self.policies.audited.priced.plan.spec.base_price
        return 0.0 if has_no_fee else self.policies.fee

    def _gap_left(self, alternative: Alternative) -> float:
        """Return the largest gap that the alternative leaves, as a share of today's."""
        comparison, fee = self.policies.comparison, self.policies.fee
        return comparison.largest_gap(fee, self._log_changes(alternative)) / (comparison.largest_gap(fee) + 1e-12)

    def _mildest(self, make: Callable[[float], Alternative], settings: list[float], enough: float) -> Alternative:
        """Use the first setting that leaves at most `enough` of the gap, or else the one that leaves least."""
        left = {}
        for setting in settings:
            left[setting] = self._gap_left(make(setting))
            if left[setting] <= enough:
                break
        return make(min(left, key=left.__getitem__))

    def of_driver(self, factor: str) -> list[Alternative]:
        """Try today's tariff without the factor, with its relativities capped, and with them refitted.

        Only the changes that reduce the gap are returned.
        """
        policies = self.policies
        term = policies.transform.main_term(factor)
        codes = self._codes(factor)
        exposure = np.bincount(codes, policies.exposure, len(term.columns)).astype(float)

        def centred_relativities(prices: Floats) -> Floats:
            logs = self._log_relativities(prices)[term.columns]
            return np.asarray(logs - np.average(logs, weights=exposure))

        today = centred_relativities(self._today)
        fair = centred_relativities(policies.audited.on_all.drawn.fair[ESTIMATE])

        def changed(name: str, description: str, logs: Floats) -> Alternative:
            prices = self._today * np.exp(logs)[codes]
            level = self._to_same_total(prices, self._today)
            return Alternative(name, description, level * prices, factor, logs + np.log(level))

        def capped(limit: float) -> Alternative:
            text = f"Today's tariff, with the relativities of {quoted(factor)} capped at {np.exp(limit):.2f}"
            return changed(CAPPED, f"{text} times their average.", np.minimum(limit - today, 0))

        def refitted(blend: float) -> Alternative:
            how_far = "set to" if blend == 1 else f"moved {blend:.0%} of the way to"
            text = f"Today's tariff, with the relativities of {quoted(factor)} {how_far} the fair price's."
            return changed(REFITTED, text, blend * (fair - today))

        tried = [
            changed(WITHOUT, f"Today's tariff, without {quoted(factor)}.", -today),
            self._mildest(capped, _caps_to_try(today, exposure), enough=_LEFT_BY_A_CAP),
            self._mildest(refitted, _BLENDS.round(2).tolist(), enough=0),
        ]
        return [each for each in tried if self._gap_left(each) < 1]

    def _codes(self, factor: str) -> np.ndarray:
        names = [each.name for each in self.policies.transform.coded]
        return np.asarray(self.policies.design.codes[names.index(factor)])

    def rebuilt(self) -> Alternative:
        """Fit a multiplicative tariff on the spec's factors, as near to today's as it can be without the attribute."""
        policies, book = self.policies, self.policies.audited.priced.book
        offset = 1.0 if book.offset is None else book.offset
        as_charged = policies.audited.as_charged
        blind = as_charged * policies.surcharges[policies.comparison.reference]
        coefficients = self._log_relativities(blind / offset)
        prices = np.exp(self._fit.scores(coefficients)) * offset
        coefficients[0] += np.log(self._to_same_total(prices, as_charged))
        description = "Today's tariff, rebuilt from the listed factors alone."
        return Alternative(REBUILT, description, self._like_today(prices), coefficients=coefficients)

    def fair(self) -> Alternative:
        prices = self._like_today(self.policies.audited.priced.as_fitted.fair)
        return Alternative(FAIR, "This model's fair price.", prices)

    def _like_today(self, prices: Floats) -> Floats:
        """Scale the prices to today's total premium within each level of the controls."""
        priced = self.policies.audited.priced
        cells = control_cells(list(priced.rating.controls.values()), priced.book.table)
        evened = evened_out(prices, self._today, priced.book.v, cells)
        return evened * self._to_same_total(evened, self._today)

    def deviance(self, prices: Floats) -> float | None:
        """Return the deviance of the held-out claims, or else of all, with the price scaled to the fitted claims."""
        priced, fitted = self.policies.audited.priced, self.policies.exposure
        rows = priced.book.held_out if priced.is_validated else priced.book.fitted
        level = priced.claims[fitted > 0].sum() / (prices @ fitted)
        scores = score_price(
            priced.book.spec.loss_family, priced.claims[rows], priced.book.v[rows], level * prices[rows]
        )
        return scores["deviance"]

    def figures(self, alternative: Alternative) -> dict[str, Any]:
        """Return the gap that an alternative leaves, its deviance, and how far it moves today's prices."""
        comparison, v = self.policies.comparison, self.policies.audited.priced.book.v
        sample = spread_evenly(v, _SAMPLE_ROWS)
        moves = alternative.prices[sample] / positive(self._today, v)[sample] - 1
        low, high = np.quantile(moves, [0.05, 0.95]).tolist()
        return {
            "name": alternative.name,
            "factor": alternative.factor,
            "description": alternative.description,
            "gap": comparison.gaps(self._fee(alternative), comparison.simultaneous_z, self._log_changes(alternative)),
            "deviance": self.deviance(alternative.prices),
            "mean_move": float(np.abs(alternative.prices - self._today) @ v / (self._today @ v)),
            "moves": {"5%": low, "95%": high},
        }

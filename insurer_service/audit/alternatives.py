"""Less discriminatory alternatives: changed tariffs, each with the gap that it leaves and what it costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.audit.columns import positive
from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.rules import CAPPED, FAIR, REBUILT, REFITTED, WITHOUT
from insurer_service.audit.yardstick import Yardstick
from insurer_service.pricing.segments import control_cells, evened_out
from insurer_service.pricing.validation import score_price
from shared.design.design import spread_evenly
from shared.errors import quoted
from shared.records import Floats

_CAPS_TRIED = 21
# A cap that closes the whole gap often flattens the factor, so it stops at this share of the gap.
_LEFT_BY_A_CAP = 0.2
_BLENDS = np.linspace(0.1, 1, 19)
_JUDGED_ROWS = 20_000


@dataclass(frozen=True)
class Alternative:
    name: str
    description: str
    # For every row, at today's total premium.
    prices: Floats
    # The factor that is changed, and the log of what today's price is multiplied by in each of its levels.
    factor: str | None = None
    log_multipliers: Floats | None = None
    # For a rebuilt tariff: its log relativities, on the yardstick's design.
    coefficients: Floats | None = None


@dataclass(frozen=True)
class Alternatives:
    yardstick: Yardstick

    @property
    def _today(self) -> Floats:
        return self.yardstick.audited.on_all.charged

    @cached_property
    def _fit(self) -> LeastSquares:
        return LeastSquares.of(self.yardstick.design, self.yardstick.exposure)

    def _log_relativities(self, prices: Floats) -> Floats:
        exposure = self.yardstick.exposure
        return self._fit.coefficients(exposure * np.log(positive(prices, exposure)))

    def _to_same_total(self, prices: Floats, total_of: Floats) -> float:
        v = self.yardstick.audited.priced.book.v
        return float(total_of @ v / (prices @ v))

    def _log_group_means(self, prices: Floats, keeps_direct_use: bool) -> Floats:
        """By the model of p: the log of each group's mean price."""
        yardstick = self.yardstick
        members = yardstick.groups * yardstick.exposure
        paid = members * yardstick.surcharges if keeps_direct_use else members
        return np.asarray(np.log(paid @ prices / members.sum(axis=1)))

    def _errors_of_group_means(self, prices: Floats) -> Floats:
        """(levels, draws): how the errors of p move each group's mean price."""
        audited = self.yardstick.audited
        groups = audited.on_sample.groups[:, 1:]
        means = groups @ self.yardstick.at_mean_of_one(prices)[audited.rows] / groups.sum(axis=2)
        return np.asarray(means - means.mean(axis=1, keepdims=True))

    @cached_property
    def _today_by_group(self) -> tuple[Floats, Floats, Floats]:
        """Today's log mean prices by the model of p, their errors, and how far the TTP's measured ones are off."""
        comparison = self.yardstick.comparison
        audit, today = comparison.audits[0], self.yardstick.at_mean_of_one(self._today)
        modelled = self._log_group_means(today, keeps_direct_use=True)
        overall = audit.premiums[0].sum() / audit.exposure[0].sum()
        measured = np.log(audit.premiums[0] / audit.exposure[0] / overall)
        return modelled, self._errors_of_group_means(today), np.where(comparison.has_claims, measured - modelled, 0)

    def _log_changes(self, alternative: Alternative) -> Floats:
        """What an alternative does to each group's premiums.

        p is shrunk in thin levels, so it misses part of what each group pays today. An alternative is taken to keep
        as much of that part as it keeps of today's relativities in those levels.
        """
        today, todays_errors, missed = self._today_by_group
        errors = self._errors_of_group_means(alternative.prices)
        kept = (errors * todays_errors).sum(axis=1) / ((todays_errors**2).sum(axis=1) + 1e-100)
        prices = self.yardstick.at_mean_of_one(alternative.prices)
        modelled = self._log_group_means(prices, keeps_direct_use=alternative.factor is not None)
        return np.asarray(modelled - today + (np.clip(kept, 0, 1) - 1) * missed)

    def _fee(self, alternative: Alternative) -> float:
        """The model's fair price has no fee, unless it corrects a base price."""
        has_no_fee = alternative.name == FAIR and not self.yardstick.audited.priced.plan.spec.base_price
        return 0.0 if has_no_fee else self.yardstick.fee

    def _gap_left(self, alternative: Alternative) -> float:
        """As a share of today's."""
        comparison, fee = self.yardstick.comparison, self.yardstick.fee
        return comparison.largest_gap(fee, self._log_changes(alternative)) / (comparison.largest_gap(fee) + 1e-12)

    def _mildest(self, make: Callable[[float], Alternative], settings: list[float], enough: float) -> Alternative:
        """The first setting that leaves at most `enough` of the gap, or else the one that leaves least."""
        left = {}
        for setting in settings:
            left[setting] = self._gap_left(make(setting))
            if left[setting] <= enough:
                break
        return make(min(left, key=left.__getitem__))

    def of_driver(self, factor: str) -> list[Alternative]:
        """Today's tariff without the factor, with its relativities capped, and with them refitted, where that helps."""
        yardstick = self.yardstick
        term, codes = yardstick.transform.main_term(factor), self._codes(factor)
        exposure = np.bincount(codes, yardstick.exposure, len(term.columns)).astype(float)
        fair_price = yardstick.audited.on_all.drawn.fair[0]
        today, fair = (self._log_relativities(each)[term.columns] for each in (self._today, fair_price))
        today, fair = (each - np.average(each, weights=exposure) for each in (today, fair))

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

        order = np.argsort(today)
        limits = np.append(today[order[spread_evenly(exposure[order], _CAPS_TRIED)]], np.linspace(0, today.max(), 12))
        highest_first = np.unique(limits[limits < today.max()])[::-1].tolist() or [0.0]
        tried = [
            changed(WITHOUT, f"Today's tariff, without {quoted(factor)}.", -today),
            self._mildest(capped, highest_first, enough=_LEFT_BY_A_CAP),
            self._mildest(refitted, _BLENDS.round(2).tolist(), enough=0),
        ]
        return [each for each in tried if self._gap_left(each) < 1]

    def _codes(self, factor: str) -> np.ndarray:
        names = [each.name for each in self.yardstick.transform.coded]
        return np.asarray(self.yardstick.design.codes[names.index(factor)])

    def rebuilt(self) -> Alternative:
        """A multiplicative tariff on the spec's factors, as near to today's as it can be without the attribute."""
        yardstick, book = self.yardstick, self.yardstick.audited.priced.book
        offset = 1.0 if book.offset is None else book.offset
        as_charged = yardstick.audited.as_charged
        blind = as_charged * yardstick.surcharges[yardstick.comparison.reference]
        coefficients = self._log_relativities(blind / offset)
        prices = np.exp(self._fit.scores(coefficients)) * offset
        coefficients[0] += np.log(self._to_same_total(prices, as_charged))
        description = "Today's tariff, rebuilt from the listed factors alone."
        return Alternative(REBUILT, description, self._like_today(prices), coefficients=coefficients)

    def fair(self) -> Alternative:
        prices = self._like_today(self.yardstick.audited.priced.as_fitted.fair)
        return Alternative(FAIR, "This model's fair price.", prices)

    def _like_today(self, prices: Floats) -> Floats:
        """At today's total premium within each level of the controls."""
        priced = self.yardstick.audited.priced
        cells = control_cells(list(priced.rating.controls.values()), priced.book.table)
        evened = evened_out(prices, self._today, priced.book.v, cells)
        return evened * self._to_same_total(evened, self._today)

    def deviance(self, prices: Floats) -> float | None:
        """Of the held-out claims, or else of all, with the price brought to the level of the fitted claims."""
        priced, fitted = self.yardstick.audited.priced, self.yardstick.exposure
        rows = priced.book.held_out if priced.is_validated else priced.book.fitted
        level = priced.claims[fitted > 0].sum() / (prices @ fitted)
        scores = score_price(
            priced.book.spec.loss_family, priced.claims[rows], priced.book.v[rows], level * prices[rows]
        )
        return scores["deviance"]

    def figures(self, alternative: Alternative) -> dict[str, Any]:
        comparison, v = self.yardstick.comparison, self.yardstick.audited.priced.book.v
        some = spread_evenly(v, _JUDGED_ROWS)
        low, high = np.quantile(alternative.prices[some] / positive(self._today, v)[some] - 1, [0.05, 0.95]).tolist()
        return {
            "name": alternative.name,
            "factor": alternative.factor,
            "description": alternative.description,
            "gap": comparison.gaps(self._fee(alternative), comparison.widened, self._log_changes(alternative)),
            "deviance": self.deviance(alternative.prices),
            "mean_move": float(np.abs(alternative.prices - self._today) @ v / (self._today @ v)),
            "moves": {"5%": low, "95%": high},
        }

"""Figures by group, from the TTP's corrected means. Each is worked out on every draw to get its interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE, staggered
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.priced import PricedBook
from shared.records import Floats, Indices
from shared.tables.text import find_level

Interval = dict[str, float]

# The columns of the TTP's `GroupMeans`. The other premiums follow the heads.
_EXPOSURE_SHARE, _CLAIMS, _FIRST_HEAD = range(3)


def _normal_interval(estimate: float, standard_error: float) -> Interval | None:
    if not np.isfinite(standard_error):
        return None
    margin = Z * standard_error
    return {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}


def intervals(values: Floats) -> list[Interval | None]:
    """Return a normal 95% interval for each column of `values`, which is (1 + draws, figures)."""
    estimates = values[ESTIMATE].tolist()
    standard_errors = values[EACH_DRAW].std(axis=0).tolist()
    return [_normal_interval(estimate, error) for estimate, error in zip(estimates, standard_errors, strict=True)]


def audit_reference(priced: PricedBook) -> int | None:
    """Return the position of the level that the spec names, or else of the largest. None without an audit by group."""
    audits = priced.evidence[0].result.group_audits
    if not audits:
        return None
    options = priced.plan.spec.audit
    named = find_level(options.reference, priced.rating.levels) if options and options.reference else None
    if named is not None:
        return named
    return int(audits[0].exposure[ESTIMATE].argmax())


class Premium(NamedTuple):
    # (1 + draws, groups)
    group_means: Floats
    by_row: Floats


@dataclass(frozen=True)
class Groups:
    """The groups that are large enough to measure. Each figure is (1 + draws, groups)."""

    priced: PricedBook
    # These groups' positions among all the levels.
    measurable: Indices
    # (1 + draws, groups, columns)
    means: Floats

    @classmethod
    def of(cls, priced: PricedBook) -> "Groups | None":
        """Return None if fewer than two groups can be measured, or if the TTP's means are not of this price."""
        groups = priced.evidence[0].result.groups
        measurable = np.flatnonzero(groups.measurable)
        if len(measurable) < 2 or not priced.has_group_figures:
            return None
        means = np.concatenate([groups.estimate[None], groups.draws])
        return cls(priced, measurable, means[:, measurable])

    @property
    def levels(self) -> list[str]:
        return [self.priced.rating.levels[index] for index in self.measurable]

    @property
    def exposure_shares(self) -> Floats:
        return self.means[..., _EXPOSURE_SHARE]

    @property
    def mean_claims(self) -> Floats:
        return self.means[..., _CLAIMS]

    @cached_property
    def weights(self) -> Floats:
        """The exposure shares, scaled to add up to 1 over these groups."""
        return np.asarray(self.exposure_shares / self.exposure_shares.sum(axis=1, keepdims=True))

    @cached_property
    def premiums(self) -> dict[str, Premium]:
        """The fair price, and each other premium that the model has, by name."""
        rows = self.priced.as_fitted
        # These are in the order of their columns.
        others = {"unaware": rows.unaware, "current": self.priced.book.current_premium(), "parity": rows.parity}
        present = {name: by_row for name, by_row in others.items() if by_row is not None}
        after_heads = _FIRST_HEAD + len(self.priced.rating.levels)
        by_head = np.moveaxis(self.means[..., _FIRST_HEAD:after_heads], -1, 0)
        premiums = {"fair": Premium(self.priced.rating.mixing.fair(by_head), rows.fair)}
        for column, (name, by_row) in enumerate(present.items(), start=after_heads):
            premiums[name] = Premium(self.means[..., column], by_row)
        return premiums

    def overall(self, means: Floats) -> Floats:
        """Average the groups' means by exposure, as (1 + draws, 1)."""
        return np.asarray((self.weights * means).sum(axis=1, keepdims=True))

    def variance(self, name: str) -> float:
        """Return a premium's exposure-weighted variance over the fitted policies."""
        by_row = self.premiums[name].by_row
        v = self.priced.book.v * self.priced.book.fitted
        mean = np.average(by_row, weights=v)
        return float(np.average((by_row - mean) ** 2, weights=v))

    def _errors_of_product(self, by_part: Sequence[Floats | None]) -> Floats | None:
        """Add up the relative errors of a frequency and a severity. Return None if some part has none."""
        known = [staggered(errors, number) for number, errors in enumerate(by_part) if errors is not None]
        if len(known) < len(by_part):
            return None
        of_estimate = np.zeros(len(self.measurable))
        of_draws = np.sum(known, axis=0)[:, self.measurable]
        return np.vstack([of_estimate, of_draws])

    @cached_property
    def cost_errors(self) -> Floats | None:
        """The relative errors that the fit leaves in each group's mean best estimate."""
        return self._errors_of_product([evidence.result.cost_errors for evidence in self.priced.evidence])

    @property
    def _fair_errors(self) -> Floats | None:
        """The relative errors that the fit leaves in each group's mean fair price."""
        return self._errors_of_product([evidence.result.fair_errors for evidence in self.priced.evidence])

    @cached_property
    def _move_errors(self) -> Floats | None:
        """The relative errors that the fit leaves in each group's move from the unaware to the fair price."""
        v = self.priced.book.v * self.priced.book.fitted
        by_part = []
        for evidence, inputs in zip(self.priced.evidence, self.priced.as_fitted.inputs, strict=True):
            part = evidence.rating.parts[0]
            if part.base_price and self.priced.rating.parts[-1].is_multiplier:
                # Each fit was given the whole base price, so its errors are in those units.
                inputs = self.priced.as_fitted.inputs[0]
            mean_price = np.average(part.unaware_prices(replace(inputs, offset=None)), weights=v)
            errors = evidence.result.proxy_effect_errors
            by_part.append(None if errors is None else errors / mean_price)
        return self._errors_of_product(by_part)

    @property
    def change_includes_fit_error(self) -> bool:
        return self._move_errors is not None

    def change_from(self, name: str) -> Floats:
        """Return each group's relative change from the named premium to the fair price, at the same total."""
        fair = self.premiums["fair"].group_means
        before = self.premiums[name].group_means
        change = fair / self.overall(fair) / (before / self.overall(before)) - 1
        # The unaware price shares the claims' error with the fair price. Today's premium does not.
        errors = self._move_errors if name == "unaware" else self._fair_errors
        if errors is None:
            return np.asarray(change)
        # What all groups share is a change of level, which equal totals remove.
        shared_errors = errors @ self.weights[ESTIMATE][:, None]
        return np.asarray(change + errors - shared_errors)

    @property
    def _reference(self) -> int:
        """The position of the audit's reference, so that a report has only one, or else of the largest group."""
        named = audit_reference(self.priced)
        if named is not None and named in self.measurable:
            return int(self.measurable.searchsorted(named))
        return int(self.exposure_shares[ESTIMATE].argmax())

    @cached_property
    def _expected_costs(self) -> Floats:
        """Each group's mean of its own head, with the fit's errors where they are known."""
        costs = self.means[:, np.arange(len(self.measurable)), _FIRST_HEAD + self.measurable]
        return costs if self.cost_errors is None else costs * (1 + self.cost_errors)

    def _premium_figures(self, name: str) -> dict[str, Any]:
        """Compare one premium's mean in each group with its mean in the reference group."""
        premium = self.premiums[name].group_means
        reference_premium = premium[:, [self._reference]]
        difference = premium - reference_premium
        cost_difference = self._expected_costs - self._expected_costs[:, [self._reference]]
        variance_between = self.overall((premium - self.overall(premium)) ** 2)
        deviation_within = np.sqrt(self.variance(name) - variance_between)
        return {
            "mean_premium": intervals(premium),
            "loss_ratio": intervals(self.mean_claims / premium),
            "adverse_impact_ratio": intervals(premium / reference_premium),
            "standardised_mean_difference": intervals(difference / deviation_within),
            "gap_after_cost": intervals(difference - cost_difference),
        }

    @np.errstate(all="ignore")
    def figures(self) -> dict[str, Any]:
        """Return every figure by group, as the report takes them."""
        premiums = {name: self._premium_figures(name) for name in self.premiums}
        return {
            "levels": self.levels,
            "reference": self.levels[self._reference],
            "exposure_share": intervals(self.exposure_shares),
            "mean_claims": intervals(self.mean_claims),
            "change": intervals(self.change_from("unaware")),
            "change_includes_fit_error": self.change_includes_fit_error,
            "gap_includes_fit_error": self.cost_errors is not None,
            "premiums": premiums,
        }


def group_figures(priced: PricedBook) -> dict[str, Any] | None:
    """Return the figures by group.

    There are none if fewer than two groups can be measured, or for a whole premium that was put together afterwards.
    """
    groups = Groups.of(priced)
    return groups.figures() if groups else None

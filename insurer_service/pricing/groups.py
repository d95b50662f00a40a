"""Figures by group, from the TTP's corrected means. Each is worked out on every draw to get its interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.pricing.draws import staggered
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.priced import PricedBook
from shared.records import Floats, Indices
from shared.tables.text import find_level

Interval = dict[str, float]


def intervals(values: Floats) -> list[Interval | None]:
    """`values` is (1 + draws, figures), with the estimate first."""
    return [
        {"estimate": estimate, "low": estimate - Z * error, "high": estimate + Z * error}
        if np.isfinite(error)
        else None
        for estimate, error in zip(values[0].tolist(), values[1:].std(axis=0).tolist(), strict=True)
    ]


def audit_reference(priced: PricedBook) -> int | None:
    """The position of the level that the spec names, or else of the largest. None without an audit by group."""
    audits, options = priced.evidence[0].result.group_audits, priced.plan.spec.audit
    if not audits:
        return None
    named = find_level(options.reference, priced.rating.levels) if options and options.reference else None
    return int(audits[0].exposure[0].argmax()) if named is None else named


@dataclass(frozen=True)
class Groups:
    """The groups that can be measured. Each figure is (1 + draws, groups), with the estimate first."""

    priced: PricedBook
    seen: Indices
    means: Floats

    @classmethod
    def of(cls, priced: PricedBook) -> "Groups | None":
        groups = priced.evidence[0].result.groups
        seen = np.flatnonzero(groups.measurable)
        if len(seen) < 2 or not priced.has_group_figures:
            return None
        return cls(priced, seen, np.concatenate([groups.estimate[None], groups.draws])[:, seen])

    @property
    def levels(self) -> list[str]:
        return [self.priced.rating.levels[index] for index in self.seen]

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(self.means[..., 0] / self.means[..., 0].sum(axis=1, keepdims=True))

    @cached_property
    def premiums(self) -> dict[str, tuple[Floats, Floats]]:
        """For each premium: its means by group, and its value in each row."""
        rows, levels = self.priced.as_fitted, len(self.priced.rating.levels)
        others = {"unaware": rows.unaware, "current": self.priced.book.current_premium(), "parity": rows.parity}
        present = {name: values for name, values in others.items() if values is not None}
        fair = self.priced.rating.mixing.fair(np.moveaxis(self.means[..., 2 : 2 + levels], -1, 0))
        by_name = {name: (self.means[..., column], present[name]) for column, name in enumerate(present, 2 + levels)}
        return {"fair": (fair, rows.fair), **by_name}

    def overall(self, means: Floats) -> Floats:
        return np.asarray((self.weights * means).sum(axis=1, keepdims=True))

    def variance(self, name: str) -> float:
        """Of a premium over the policies."""
        by_row, v = self.premiums[name][1], self.priced.book.v * self.priced.book.fitted
        return float(np.average((by_row - np.average(by_row, weights=v)) ** 2, weights=v))

    def _of_product(self, by_part: Sequence[Floats | None]) -> Floats | None:
        """The relative errors of a frequency and a severity add up."""
        known = [staggered(errors, number) for number, errors in enumerate(by_part) if errors is not None]
        if len(known) < len(by_part):
            return None
        return np.vstack([np.zeros(len(self.seen)), np.sum(known, axis=0)[:, self.seen]])

    @cached_property
    def cost_errors(self) -> Floats | None:
        return self._of_product([evidence.result.cost_errors for evidence in self.priced.evidence])

    @cached_property
    def _move_errors(self) -> Floats | None:
        by_part, v = [], self.priced.book.v * self.priced.book.fitted
        for evidence, inputs in zip(self.priced.evidence, self.priced.as_fitted.inputs, strict=True):
            if evidence.rating.parts[0].base_price and self.priced.rating.parts[-1].is_multiplier:
                # Each fit was given the whole base price, so its errors are in those units.
                inputs = self.priced.as_fitted.inputs[0]
            mean = np.average(evidence.rating.parts[0].unaware_prices(replace(inputs, offset=None)), weights=v)
            by_part.append(None if (errors := evidence.result.proxy_effect_errors) is None else errors / mean)
        return self._of_product(by_part)

    @property
    def change_includes_fit_error(self) -> bool:
        return self._move_errors is not None

    def change_from(self, name: str) -> Floats:
        """To the fair price, at the same total. The unaware price shares the claims' error; today's does not."""
        fair, before = self.premiums["fair"][0], self.premiums[name][0]
        change = fair / self.overall(fair) / (before / self.overall(before)) - 1
        errors = (
            self._move_errors
            if name == "unaware"
            else self._of_product([e.result.fair_errors for e in self.priced.evidence])
        )
        # What all groups share is a change of level, which equal totals remove.
        return np.asarray(change if errors is None else change + errors - errors @ self.weights[0][:, None])

    @property
    def _reference(self) -> int:
        """The audit's, so that a report has one reference, or else the largest group."""
        named = audit_reference(self.priced)
        if named is not None and named in self.seen:
            return int(self.seen.searchsorted(named))
        return int(self.means[0, :, 0].argmax())

    @np.errstate(all="ignore")
    def figures(self) -> dict[str, Any]:
        shares, claims, reference = self.means[..., 0], self.means[..., 1], [self._reference]
        cost = self.means[:, np.arange(len(self.seen)), 2 + self.seen]
        cost = cost if self.cost_errors is None else cost * (1 + self.cost_errors)
        premiums = {}
        for name, (premium, _) in self.premiums.items():
            within = np.sqrt(self.variance(name) - self.overall((premium - self.overall(premium)) ** 2))
            difference = premium - premium[:, reference]
            premiums[name] = {
                "mean_premium": intervals(premium),
                "loss_ratio": intervals(claims / premium),
                "adverse_impact_ratio": intervals(premium / premium[:, reference]),
                "standardised_mean_difference": intervals(difference / within),
                "gap_after_cost": intervals(difference - (cost - cost[:, reference])),
            }
        return {
            "levels": self.levels,
            "reference": self.levels[reference[0]],
            "exposure_share": intervals(shares),
            "mean_claims": intervals(claims),
            "change": intervals(self.change_from("unaware")),
            "change_includes_fit_error": self.change_includes_fit_error,
            "gap_includes_fit_error": self.cost_errors is not None,
            "premiums": premiums,
        }


def group_figures(priced: PricedBook) -> dict[str, Any] | None:
    """None if fewer than two groups can be measured, or for a whole premium that was put together afterwards."""
    groups = Groups.of(priced)
    return groups.figures() if groups else None

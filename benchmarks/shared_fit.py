"""Audits several tariffs on one fit. A tariff changes only the audit's own sum, so the rest need not be repeated."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.harness import MemoryAccount, Prepared
from insurer_service.audit.columns import audit_columns
from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.proxy import ProxyEffect
from insurer_service.audit.raw_factors import raw_factors
from insurer_service.audit.rules import worst
from insurer_service.audit.verdict import group_findings, proxy_finding
from insurer_service.pricing.groups import Groups
from insurer_service.pricing.priced import PricedBook
from insurer_service.spec import AuditOptions
from shared.messages import AuditColumns
from shared.records import Floats, Indices
from ttp_service.custody.attributes import AttributeSet
from ttp_service.release.accounting import units_of
from ttp_service.release.measure import PaidNoising, PrivateSet
from ttp_service.residual import evidence
from ttp_service.residual.effect import Effect
from ttp_service.residual.estimation import ResidualFit
from ttp_service.sums.measuring import Measure


def _with(frozen: Any, **fields: Any) -> Any:
    """A copy that keeps its cached properties."""
    changed = copy(frozen)
    vars(changed).update(fields)
    return changed


class Columns:
    """A book's audit columns. Each tariff's are made once, and the raw factors are read once."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self._raw = raw_factors(prepared.book, prepared.draft.transform)
        self._made: dict[bytes, AuditColumns] = {}

    def of(self, tariff: Floats) -> AuditColumns:
        prepared, key = self.prepared, tariff.tobytes()
        if key not in self._made:
            with patch("insurer_service.audit.columns.raw_factors", return_value=self._raw):
                made = audit_columns(prepared.book, prepared.draft.transform, tariff, prepared.request.flexible)
            self._made[key] = made
        return self._made[key]


@dataclass(frozen=True)
class SharedFit:
    """The spec's `current_premium` must be "today", with no holdout."""

    columns: Columns
    priced: PricedBook
    effect: Effect
    best_estimates: Floats
    exact_measure: Measure
    attributes: AttributeSet
    epsilon: float | None
    # On a set of names, the fits under badly fitting tables.
    misfits: list[ResidualFit]

    @classmethod
    def of(cls, columns: Columns, reported: Indices, keep: float, seed: int, epsilon: float | None) -> "SharedFit":
        return cls.on(columns, columns.prepared.attributes(reported, keep), seed, epsilon)

    @classmethod
    def on(cls, columns: Columns, attributes: AttributeSet, seed: int, epsilon: float | None) -> "SharedFit":
        with patch.object(evidence, "group_audits", return_value=[]) as skipped:
            priced = columns.prepared.priced_on(attributes, seed, epsilon)
        effect, misfits, best_estimates, measure, _ = skipped.call_args.args
        return cls(columns, priced, effect, best_estimates, measure, attributes, epsilon, misfits)

    def _measure(self, seed: int) -> Measure:
        """On a private set, each tariff gets fresh noise, as its own fit would."""
        if self.epsilon is None:
            return self.exact_measure
        noising = PaidNoising(MemoryAccount(units_of(self.epsilon)), seed)
        return PrivateSet.of(self.attributes, self.columns.prepared.request, noising).measure

    def with_tariff(self, tariff: Floats, seed: int, *, with_misfits: bool = False, **options: Any) -> PricedBook:
        prepared, priced, generator = self.columns.prepared, self.priced, np.random.default_rng(seed)
        spec = priced.plan.spec.model_copy(update={"audit": AuditOptions(**options)})
        book = replace(priced.book, table=priced.book.table.with_numbers({"today": tariff}, []), spec=spec)
        request = prepared.request.model_copy(update={"audit": self.columns.of(tariff)})
        effect = _with(self.effect, fit=_with(self.effect.fit, request=request))
        misfits = [_with(each, request=request) for each in self.misfits if with_misfits]
        measure = self._measure(int(generator.integers(1 << 32)))
        own, *others = evidence.group_audits(effect, misfits, self.best_estimates, measure, generator)
        result = priced.evidence[0].result
        names = result.names and result.names.model_copy(update={"misfit_audits": others})
        result = result.model_copy(update={"group_audits": [own], "names": names})
        fitted = priced.evidence[0].model_copy(update={"result": result})
        return replace(priced, plan=priced.plan.model_copy(update={"spec": spec}), book=book, evidence=[fitted])


def gap_findings(priced: PricedBook) -> dict[str, Any]:
    return group_findings(priced).summary(priced.book)


@np.errstate(all="ignore")
def three_findings(priced: PricedBook) -> dict[str, Any]:
    """The audit without its drivers, alternatives and other measures."""
    found = gap_findings(priced)
    tolerance = priced.plan.spec.audit.tolerance
    with patch.object(ProxyEffect, "carriers"):
        found |= proxy_finding(AuditedPrice.of(priced), Groups.of(priced), tolerance, found["fixed_expense"])
    return found | {"verdict": worst(found[f"{kind}_verdict"] for kind in ("gap", "direct", "proxy"))}

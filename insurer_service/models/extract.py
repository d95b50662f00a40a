"""Any uploaded portfolio, read with the spec of a model that may have been fitted on another one."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from insurer_service.models.loading import with_base_price
from insurer_service.models.ready import ReadyModel
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.portfolios.book import Book, read_rows
from insurer_service.portfolios.claims import join_claims
from insurer_service.portfolios.exposure import Exposure
from insurer_service.spec import ModelSpec
from shared.errors import InputError, quoted
from shared.records import Floats
from shared.tables.table import Table

_AS_OF_TODAY = (
    "No as_of was given, so exposure was counted up to today, {today}. If the extract is older, that is too much "
    "exposure, and the claims look too low. Give as_of, the date of the extract."
)
_COMBINED = "This model combines fits that read their claims from different files, so take its fits one by one."


@dataclass(frozen=True)
class Source:
    """The ids of an extract's uploads, and its date."""

    portfolio: str
    claims: str | None = None
    as_of: date | None = None


@dataclass(frozen=True)
class Extract:
    model: ReadyModel
    source: Source
    policies: Table
    claims_file: Table | None

    @property
    def is_fitted_file(self) -> bool:
        return self.policies.layout.sha256 == self.model.portfolio_sha256

    def _runs_past_today(self) -> bool:
        spec = self.model.plan.spec
        exposure = Exposure(self.policies, spec.model_copy(update={"as_of": None}))
        if exposure.periods is None:
            return spec.as_of is not None
        return bool((exposure.periods.end > date.today().toordinal()).any())

    @cached_property
    def as_of(self) -> date | None:
        """The fit's own date would cut off all that is newer, so it holds for the fitted file alone."""
        spec = self.model.plan.spec
        if not (spec.exposure_dates or (spec.claims and spec.claims.date)):
            if self.source.as_of:
                raise InputError("as_of needs dates to act on, and this model's spec names none.")
            return None
        if self.source.as_of or self.is_fitted_file:
            return self.source.as_of or spec.as_of
        return date.today() if self._runs_past_today() else None

    def _for_this_file(self, spec: ModelSpec) -> ModelSpec:
        changes: dict[str, object] = {"as_of": self.as_of, "current_premium": None}
        if not self.is_fitted_file:
            changes["holdout"] = 0
        if spec.id and not self.policies.has(spec.id):
            changes["id"] = None
        return spec.model_copy(update=changes)

    @cached_property
    def spec(self) -> ModelSpec:
        return self._for_this_file(self.model.plan.spec)

    def _joined(self, spec: ModelSpec) -> Table:
        if spec.claims is None or self.claims_file is None:
            return self.policies
        return join_claims(self.policies, self.claims_file, spec)

    @cached_property
    def table(self) -> Table:
        """The policies, with any claims joined."""
        return with_base_price(self._joined(self.spec), self.model.plan, self.spec)

    @cached_property
    def book(self) -> Book:
        if self.spec.claims and self.claims_file is None:
            raise InputError("This model reads its claims from a file of their own, so give `claims` too.")
        return read_rows(self.table, self.spec)

    @property
    def is_combination(self) -> bool:
        """Whether the model was put together from fits that each have a spec of their own."""
        rating = self.model.fitted.rating
        return len(rating.perils) > 1 or (len(rating.parts) > 1 and self.spec.family != "frequency-severity")

    def _claim_specs(self) -> list[ModelSpec]:
        """Return a spec for each peril, whose response is what that peril's price is for."""
        if not self.is_combination:
            return [self.spec]
        fitted = self.model.fitted
        plans = [fitted.part_plans[peril[-1]] for peril in fitted.rating.perils]
        if any(plan.claims != fitted.plan.claims for plan in plans if plan.claims):
            raise InputError(_COMBINED)
        for plan in plans:
            if not (plan.claims or self.policies.has(plan.spec.response)):
                raise InputError(f"The portfolio has no column {quoted(plan.spec.response)}. {_COMBINED}")
        return [self._for_this_file(plan.spec) for plan in plans]

    def _response(self, spec: ModelSpec) -> Floats:
        return self.book.y if spec is self.spec else read_rows(self._joined(spec), spec).y

    @cached_property
    def claims(self) -> Floats:
        """Each row's claims, over all the model's perils."""
        return np.asarray(sum(map(self._response, self._claim_specs())))

    @cached_property
    def uncapped_claims(self) -> Floats:
        """As `claims`, but the excess over `claims.cap` stays with its own row. The total is the same."""
        total = np.zeros(self.policies.rows)
        for spec in self._claim_specs():
            if spec.claims and spec.claims.cap:
                spec = spec.model_copy(update={"claims": spec.claims.model_copy(update={"cap": None})})
            total += self._response(spec)
        return total

    @cached_property
    def claim_counts(self) -> Floats | None:
        """Each row's number of claims, if the model is one frequency times one severity."""
        fitted = self.model.fitted
        frequency = fitted.part_plans[0].spec
        if [list(peril) for peril in fitted.rating.perils] != [[0, 1]] or not frequency.counts_claims:
            return None
        return self._response(self._for_this_file(frequency))

    def warnings(self) -> list[str]:
        found = [*self.table.layout.warnings, *self.book.timing_warnings()]
        if self.as_of and not (self.source.as_of or self.is_fitted_file):
            found.insert(0, _AS_OF_TODAY.format(today=self.as_of))
        return found


def open_extract(insurer: Insurer, model: ReadyModel, source: Source) -> Extract:
    """The model's own portfolio brings its own file of claims, unless the source names another."""
    policies = portfolios.load(insurer, source.portfolio)
    claims = source.claims or (model.plan.claims if source.portfolio == model.plan.portfolio else None)
    claims_file = portfolios.load(insurer, claims) if claims else None
    return Extract(model, Source(source.portfolio, claims, source.as_of), policies, claims_file)


def open_fitted_extract(insurer: Insurer, model: ReadyModel) -> Extract:
    """Open the files that the model was fitted on. A NotFoundError means that one has been deleted."""
    plan = model.fitted.plan
    return open_extract(insurer, model.fitted, Source(plan.portfolio, plan.claims, plan.spec.as_of))

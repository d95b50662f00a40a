"""Two models, applied to the same policies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurer_service.models.extract import Extract, Source, open_extract
from insurer_service.models.loading import with_base_price
from insurer_service.models.ready import ReadyModel
from insurer_service.party import Insurer
from insurer_service.portfolios.exposure import Exposure
from insurer_service.pricing.partly import PartlyPriced
from shared.errors import InputError, listing, quoted
from shared.records import Flags, Floats
from shared.tables.table import Table
from shared.tables.text import fold


def _missing_fields(model: ReadyModel, table: Table) -> list[str]:
    return [name for name in model.rating.fields if not (table.has(name) or fold(name) in table.computed)]


@dataclass(frozen=True)
class Pair:
    old: Extract
    new: Extract
    # The one of them whose spec reads the exposure and the claims.
    lead: Extract
    # With more rows than this, an even sample of them is priced.
    most_rows: int | None = None

    @cached_property
    def _rows(self) -> slice:
        return slice(None, None, -(-self.lead.policies.rows // self.most_rows) if self.most_rows else 1)

    def table_of(self, side: Extract) -> Table:
        """Return the policies, with the fields that this side's model needs."""
        table = side.policies
        if _missing_fields(side.model, table):
            table = with_base_price(table, side.model.plan, side.spec)
        if missing := _missing_fields(side.model, table):
            raise InputError(
                f"The portfolio lacks {listing(map(quoted, missing))}, which the model {side.model.id} needs. "
                "Upload a file that has the fields of both models, and compare them on that portfolio."
            )
        return table if self._rows.step == 1 else table.take(np.arange(table.rows)[self._rows])

    @cached_property
    def before(self) -> PartlyPriced:
        return PartlyPriced(self.old.model.rating, self.table_of(self.old))

    @cached_property
    def after(self) -> PartlyPriced:
        return PartlyPriced(self.new.model.rating, self.table_of(self.new))

    @property
    def has_exposure(self) -> bool:
        spec, table = self.lead.model.plan.spec, self.lead.policies
        if spec.claims and spec.exposure_counts_claims:
            return self.lead.claims_file is not None
        needed = spec.exposure_dates.columns if spec.exposure_dates else filter(None, [spec.exposure])
        return all(map(table.has, needed))

    @cached_property
    def exposure(self) -> Floats:
        """In a file without the exposure, each row counts as 1."""
        lead = self.lead
        if not self.has_exposure:
            return np.ones(lead.policies.rows)[self._rows]
        table = lead.table if lead.spec.exposure_counts_claims else lead.policies
        return Exposure(table, lead.spec).earned[self._rows]

    @cached_property
    def is_compared(self) -> Flags:
        """Mark the rows that have exposure, and a price from both models."""
        is_compared = self.before.is_priced & self.after.is_priced & (self.exposure > 0)
        if not is_compared.any():
            cause = self.before.why_none_is_priced() or self.after.why_none_is_priced()
            raise InputError(f"No policy with exposure here can be priced by both models. {cause}".strip())
        return np.asarray(is_compared)


def _on_one_upload(lead: Extract, old: ReadyModel, new: ReadyModel, most_rows: int | None) -> Pair:
    def read_by(model: ReadyModel) -> Extract:
        return lead if model is lead.model else Extract(model, lead.source, lead.policies, lead.claims_file)

    return Pair(read_by(old), read_by(new), lead, most_rows)


def pair_on(insurer: Insurer, old: ReadyModel, new: ReadyModel, source: Source) -> Pair:
    return _on_one_upload(open_extract(insurer, new, source), old, new, None)


def pair_on_own_portfolio(insurer: Insurer, old: ReadyModel, new: ReadyModel, most_rows: int | None = None) -> Pair:
    """Take the new model's portfolio, or else the old one's if only that has the fields of both."""
    stored = [model for model in (new, old) if model.portfolio_sha256]
    if not stored:
        raise InputError("The portfolios of both models have been deleted, so name another.")
    extracts = [open_extract(insurer, model, Source(model.plan.portfolio)) for model in stored]
    if len({(each.policies.layout.sha256, each.policies.rows) for each in extracts}) < len(extracts):
        # One file was uploaded for each model, perhaps with just the columns that it uses.
        of_new, of_old = extracts
        return Pair(of_old, of_new, of_new, most_rows)

    def fields_missing(extract: Extract) -> int:
        return len(_missing_fields(old if extract.model is new else new, extract.policies))

    return _on_one_upload(min(extracts, key=fields_missing), old, new, most_rows)

"""What was read, in the few totals that an actuary knows by heart and can check at a glance."""

from datetime import date

from pydantic import BaseModel

from insurer_service.pricing.priced import PricedBook
from insurer_service.spec import CLAIM_AMOUNT, CLAIM_COUNT
from shared.records import Floats
from shared.tables.numbers import try_numbers


def amount(value: float) -> str:
    """Write a figure with thousands separators, and never with an exponent."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{float(f'{value:.3g}'):.12f}".rstrip("0").rstrip(".")


class Read(BaseModel):
    """A figure that the files do not give is None."""

    policies: int
    exposure_years: float | None
    claims: float
    # Where only amounts are known, `claims` counts the policies that have one.
    counts_claimants: bool
    frequency: float | None
    claim_amount: float | None
    mean_claim: float | None
    # Whether `response_cap` has cut the response, which the figures are of.
    is_capped: bool
    as_of: date | None
    exposure_years_cut: float

    def sentence(self) -> str:
        found = [f"{self.policies:,} policies"]
        if self.exposure_years is not None:
            found.append(f"{amount(self.exposure_years)} years of exposure" + f" up to {self.as_of}" * bool(self.as_of))
        found.append(f"{amount(self.claims)} {'policies with a claim' if self.counts_claimants else 'claims'}")
        sentence = f"Read {', '.join(found[:-1])} and {found[-1]}."
        rates = [] if self.frequency is None else [f"frequency is {amount(self.frequency)} a year"]
        rates += [] if self.mean_claim is None else [f"mean claim is {amount(self.mean_claim)}"]
        if rates:
            sentence += f" The {', and the '.join(rates)}."
        return sentence + (" These figures are after the cap on the response." if self.is_capped else "")


def counts_and_amounts(priced: PricedBook) -> tuple[Floats | None, Floats | None]:
    """Return each row's number of claims and their amount, as far as the files give them."""
    book, spec = priced.book, priced.book.spec
    joined = {name: try_numbers(book.table, name).values for name in (spec.claims.added if spec.claims else ())}
    if spec.counts_claims:
        is_whole_premium = len(priced.rating.parts) > len(priced.rating.perils) == 1
        return book.y, priced.claims if is_whole_premium else joined.get(CLAIM_AMOUNT)
    if spec.count:
        return try_numbers(book.table, spec.count).values, book.y
    if spec.exposure and _is_severity(priced):
        return book.v, book.y
    return joined.get(CLAIM_COUNT), book.y


def _is_severity(priced: PricedBook) -> bool:
    return priced.book.spec.exposure_counts_claims and not (priced.book.v % 1).any()


def what_was_read(priced: PricedBook) -> Read:
    """Of the rows that have exposure, the held-out ones included."""
    book, rows = priced.book, priced.book.exposed_rows
    counts, amounts = counts_and_amounts(priced)
    claims = float(((book.y > 0) if counts is None else counts)[rows].sum())
    years = None if _is_severity(priced) else float(book.v.sum())
    total = None if amounts is None else float(amounts[rows].sum())
    return Read(
        policies=len(book.y),
        exposure_years=years,
        claims=claims,
        counts_claimants=counts is None,
        frequency=claims / years if years else None,
        claim_amount=total,
        mean_claim=total / claims if total is not None and claims else None,
        is_capped=book.capped > 0,
        as_of=book.spec.as_of,
        exposure_years_cut=book.exposure.years_cut,
    )

"""A last check for the faults that no other check names: are these the figures of an insurance book?"""

import numpy as np

from insurer_service.models.reading import Read, amount, counts_and_amounts
from insurer_service.portfolios.book import Book
from insurer_service.pricing.priced import PricedBook
from shared.records import Floats

_LONGEST_YEARS = 50
_LONGEST_USUAL_YEARS, _SHORTEST_USUAL_YEARS = 5, 0.005
_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 0.0005, 20
_SMALLEST_MEAN_CLAIM = 1
_DOMINANT_SHARE, _MANY_CLAIMANTS = 0.25, 100
# Systems write these where an amount or a count is unknown.
_PLACEHOLDERS = [10.0**digits - step for digits in range(5, 13) for step in (1, 0.01)]


def _likely_unit(longest: float, usual: float) -> str:
    if 1900 <= usual <= 2200:
        return "It looks like a calendar year, which belongs under controls."
    if longest <= 13:
        return 'If it is in months, set exposure_unit = "months".'
    return 'If it is in days or months, set exposure_unit to "days" or "months".'


def _of_exposure(book: Book) -> list[str]:
    usual, longest = float(np.median(book.v[book.exposed_rows])), float(book.v.max())
    if usual > _LONGEST_USUAL_YEARS:
        hint = "Check the dates." if book.spec.exposure_dates else _likely_unit(longest, usual)
        return [f"A typical row has {amount(usual)} years of exposure, which is implausible for one policy. {hint}"]
    if usual < _SHORTEST_USUAL_YEARS:
        return [f"A typical row has only {amount(usual)} years of exposure, which is implausible. Check its unit."]
    if (too_long := book.v > _LONGEST_YEARS).any():
        return [
            f"In {book.table.where(too_long)}, the exposure is up to {amount(longest)} years. "
            "That is implausible for one policy, and it makes the prices too low. Check those rows."
        ]
    return []


def _of_totals(read: Read) -> list[str]:
    warnings = []
    if read.frequency is not None and not _LOWEST_FREQUENCY <= read.frequency <= _HIGHEST_FREQUENCY:
        warnings.append(
            f"A frequency of {amount(read.frequency)} claims a year is implausible. Check the exposure's unit, and "
            "that the response and the family agree on whether it is a count or an amount."
        )
    if read.mean_claim is not None and read.mean_claim < _SMALLEST_MEAN_CLAIM:
        warnings.append(
            f"A mean claim of {amount(read.mean_claim)} is implausible as money. Check its unit and decimal mark."
        )
    return warnings


def _of_single_rows(book: Book, values: Floats, noun: str) -> list[str]:
    values = np.where(book.v > 0, values, 0)
    if (is_placeholder := np.isin(values, _PLACEHOLDERS)).any():
        return [
            f"The {noun} is {values[is_placeholder][0]:,.12g} in {book.table.where(is_placeholder)}, which often "
            "stands for an unknown one. It was taken as it is."
        ]
    is_dominant = values > _DOMINANT_SHARE * values.sum()
    if is_dominant.any() and np.count_nonzero(values) >= _MANY_CLAIMANTS:
        return [
            f"The {noun} in {book.table.where(is_dominant)} is {values[is_dominant].sum() / values.sum():.0%} of the "
            "whole book's. Check it, or cap it."
        ]
    return []


def implausible(priced: PricedBook, read: Read) -> list[str]:
    """Warn of figures that a misread file would give."""
    book, (counts, amounts) = priced.book, counts_and_amounts(priced)
    warnings = (_of_exposure(book) if read.exposure_years else []) + _of_totals(read)
    if counts is not None:
        warnings += _of_single_rows(book, counts, "number of claims")
        if (fractions := (counts % 1 != 0) & (book.v > 0)).sum() > np.count_nonzero(counts) / 2:
            warnings.append(
                f"The number of claims is not whole in {book.table.where(fractions)}. It must be a total over the "
                "exposure, not a rate. For amounts, use the tweedie family."
            )
    if amounts is not None:
        warnings += _of_single_rows(book, amounts, "claim amount")
    return warnings

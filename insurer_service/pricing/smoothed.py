"""A fitted part, with a price of its own for every territory. Start at `with_every_territory`.

The TTP has fitted the territories that have policies, with the thin ones merged. Each territory first copies the
coefficients of its *parent*: the level that it was fitted in, or else that of its nearest neighbour. Smoothing then
moves all the heads of a territory alike, so the differences between the groups stay as the TTP found them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.pricing.rating import Inputs, Part
from insurer_service.pricing.reference_policy import inputs_along
from insurer_service.territories.field import Geography, Smoothing, territory_sizes
from insurer_service.territories.matching import Places
from insurer_service.territories.positions import as_points
from insurer_service.territories.smoothing import TerritoryClaims, smooth
from insurer_service.transforms.factors import LevelFactor
from insurer_service.transforms.transform import Transform
from insurer_service.transforms.trees import Grid, Trees
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.messages import FitResult
from shared.records import Counts, Floats, Indices, Record

Kind = TypeVar("Kind", bound=Record)


class TerritoryFit(Record):
    """How the tariff's territories came from the fitted ones."""

    name: str
    # These have one entry for each territory of the tariff. Positions are (2, territories), with NaN for none.
    positions: Floats
    parents: Counts
    exposure_shares: Floats
    # A base price is not smoothed, so it has neither of these. The errors are (draws, territories).
    smoothing: Smoothing | None = None
    errors: Floats | None = None

    def _fitted_columns(self, fitted: Transform) -> range:
        return fitted.main_term(self.name).columns

    def widened(self, coefficients: Floats, fitted: Transform) -> Floats:
        """Give each territory its parent's coefficients, which are on the last axis."""
        own = self._fitted_columns(fitted)
        columns = np.concatenate([np.arange(own.start), own.start + self.parents, np.arange(own.stop, fitted.width)])
        return coefficients.take(columns, axis=-1)

    def columns(self, fitted: Transform) -> slice:
        """Return where the territories are among the widened coefficients."""
        start = self._fitted_columns(fitted).start
        return slice(start, start + len(self.parents))

    def head_errors(self, errors: Floats, claim_errors: Floats | None, fitted: Transform) -> Floats:
        """Turn the errors of the fitted heads into those of the tariff's, as (draws, levels, width).

        The territories keep the errors that come of the attribute. Those that come of the claims are replaced by the
        smoothed effects' own, around the same mean.
        """
        errors, columns = self.widened(errors, fitted), self.columns(fitted)
        if self.errors is not None and claim_errors is not None:
            change = self.errors - self.widened(claim_errors, fitted)[:, columns]
            errors[..., columns] += (change - change @ self.exposure_shares[:, None])[:, None]
        return errors


def _parents(places: Places, fitted: LevelFactor) -> Indices:
    from scipy.spatial import KDTree

    parents = np.full(len(places.factor.labels), -1)
    for spelling, code in fitted.codes.items():
        parents[places.factor.codes[spelling]] = code
    if places.factor.empty_code is not None:
        parents[places.factor.empty_code] = fitted.empty_code
    points = as_points(places.positions)
    known, new = np.flatnonzero((parents >= 0) & places.is_placed), np.flatnonzero(parents < 0)
    if len(known):
        parents[new] = parents[known[KDTree(points[known]).query(points[new])[1]]]
    else:
        parents[new] = fitted.code_of(fitted.reference)
    return parents


def _widened_trees(trees: Trees, position: int, parents: Indices) -> Trees:
    allowed, sizes = list(trees.allowed), list(trees.grid.sizes)
    allowed[position], sizes[position] = allowed[position][parents], len(parents)
    return Trees(grid=Grid(edges=trees.grid.edges, sizes=sizes), allowed=allowed, leaves=trees.leaves)


def _changed(record: Kind, **changes: object) -> Kind:
    """Build the record anew, since a copy would keep what it has cached."""
    return type(record)(**{name: getattr(record, name) for name in type(record).model_fields} | changes)


def _widened(part: Part, factor: LevelFactor, territory: TerritoryFit) -> Part:
    """Return the part with every territory of `factor`, each priced as its parent."""
    fitted = part.transform
    position = [each.name for each in fitted.factors].index(factor.name)
    factors = [factor if each.name == factor.name else each for each in fitted.factors]

    def widened(heads: Heads) -> Heads:
        return Heads.linear(heads.link, territory.widened(heads.linear_coefficients, fitted))

    return _changed(
        part,
        transform=_changed(fitted, factors=factors),
        heads=widened(part.heads),
        unaware=widened(part.unaware),
        tilt=part.tilt and widened(part.tilt),
        split=part.split and _changed(part.split, group_logits=territory.widened(part.split.group_logits, fitted)),
        trees=part.trees and _widened_trees(part.trees, position, territory.parents),
    )


@dataclass(frozen=True)
class _Refit:
    """Reads the book's claims against a part that has every territory."""

    part: Part
    book: Book
    factor: LevelFactor

    @cached_property
    def of_rows(self) -> Inputs:
        """The claims and the exposure hold any offset, so the prices must not."""
        return replace(self.part.read(self.book.table, as_fitted=True), offset=None)

    @cached_property
    def of_territories(self) -> Inputs:
        count = len(self.factor.labels)
        return inputs_along(self.part, {self.factor.name: np.arange(count)}, count)

    def claims(self, price: Callable[[Inputs], Floats], ratios: Floats, variances: Floats) -> TerritoryClaims:
        """A territory's effect on a price starts as what the reference policy would pay there."""
        book, family = self.book.without_offset(), self.book.spec.loss_family
        rows = book.fitted_rows
        territory = self.factor.from_table(book.table)[rows].astype(np.intp)
        effects = family.scores(price(self.of_territories))
        scores = family.scores(price(self.of_rows)[rows]) - effects[territory]
        return TerritoryClaims(family, territory, book.y[rows], book.v[rows], scores, effects, ratios, variances)


def _moved(heads: Heads, columns: slice, moves: Floats) -> Heads:
    coefficients = heads.linear_coefficients.copy()
    coefficients[:, columns] += moves
    return Heads.linear(heads.link, coefficients)


def with_every_territory(part: Part, places: Places, book: Book, result: FitResult) -> tuple[Part, TerritoryFit]:
    """Return the part with a smoothed price for every one of the places, and the record of how it was made."""
    fitted = part.transform.main_term(places.factor.name).factor
    assert isinstance(fitted, LevelFactor)
    factor = _changed(places.factor, reference=fitted.reference)
    exposure = np.bincount(factor.from_table(book.table), book.v * book.fitted, len(factor.labels)).astype(float)
    parents = _parents(places, fitted)
    territory = TerritoryFit(
        name=factor.name, positions=places.positions, parents=parents, exposure_shares=exposure / exposure.sum()
    )
    whole, columns = _widened(part, factor, territory), territory.columns(part.transform)
    mix = result.territory_mix
    if mix is None:
        return whole, territory

    points = as_points(places.positions)
    geography = Geography.of(points, territory_sizes(points, exposure))
    refit = _Refit(whole, book, factor)
    mixing = Mixing(distribution=result.shares)

    def fair_price(inputs: Inputs) -> Floats:
        return mixing.fair(whole.prices(inputs))

    for_fair = refit.claims(fair_price, mix.ratios[parents], mix.variances[parents])
    fair = smooth(for_fair, geography)
    if whole.split:
        # Boosted heads split the unaware price, so moving that moves them all.
        changes = {"unaware": _moved(whole.unaware, columns, fair.effects - for_fair.start)}
    else:
        for_unaware = refit.claims(whole.unaware_prices, np.ones(len(parents)), np.zeros(len(parents)))
        unaware = smooth(for_unaware, geography, fair.prior)
        changes = {
            "heads": _moved(whole.heads, columns, fair.effects - for_fair.start),
            "unaware": _moved(whole.unaware, columns, unaware.effects - for_unaware.start),
        }
    generator = np.random.default_rng([book.spec.seed, int.from_bytes(b"smoothing")])
    errors = fair.posterior.errors(len(result.share_errors), generator)
    return _changed(whole, **changes), _changed(territory, smoothing=fair.prior, errors=errors)

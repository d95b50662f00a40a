"""Fits each factor's encoding on a book's fitted rows, and says what it had to change."""

import re
from dataclasses import dataclass

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.transforms.banding import learn_edges, value_counts
from insurer_service.transforms.factors import (
    EMPTY_LABEL,
    OTHER_LABEL,
    BadValueError,
    BandFactor,
    Factor,
    LevelFactor,
    NumberFactor,
    range_of,
)
from insurer_service.transforms.interactions import Interaction, side_codes, side_size
from insurer_service.transforms.transform import Transform
from shared import limits
from shared.errors import InputError, counted, listing, quoted
from shared.records import Flags, Floats, Indices
from shared.tables.labels import read_levels, twin_codes
from shared.tables.numbers import Numbers, require_readable, try_numbers
from shared.tables.text import area_key, code_key, fold

# Up to this many values, each is simply its own band.
_FEW_VALUES = 6
_FEW_PERIODS = 40
_COMMON_SPELLING = 5
# With more values than this, trailing zeros are taken for two ways of writing a number.
_MOST_CODES = 200
_NEVER_FITTED = (
    "In {}, there is no fitted level for {}, whose rows are all held out or have no exposure. Those rows are priced "
    "and validated at the level of {}."
)


def _natural_order(label: str) -> list[tuple[int, str]]:
    """Sorts 9 before 10, and 2023Q4 before 2024Q1."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d{1,18})", label)]


@dataclass(frozen=True)
class _Learner:
    book: Book
    warnings: list[str]

    @property
    def _smallest(self) -> int:
        return self.book.spec.transform.min_level_people

    @property
    def _fewest(self) -> str:
        """The smallest level in words. A severity is fitted on the people who have a claim."""
        return f"{self._smallest} {'claimants' if self.book.spec.exposure_counts_claims else 'people'}"

    def _people(self, codes: Indices, size: int) -> Indices:
        return self.book.people_by_level(codes, size)

    def _exposure(self, codes: Indices, size: int) -> Floats:
        rows = self.book.fitted_rows
        return np.bincount(codes[rows], self.book.v[rows], size).astype(float)

    def _never_fitted(self, name: str, seen: Indices, people: Indices) -> Flags:
        """Mark the levels that the fit never sees, and that are no mere stray values."""
        rows = np.bincount(seen, minlength=len(people))
        return np.asarray((people == 0) & (rows >= (1 if name in self.book.spec.controls else self._smallest)))

    def _stand_ins(self, name: str, labels: list[str], unfitted: Flags, fitted: Flags, largest: int) -> dict[int, int]:
        """Return the level at which each unfitted one is priced. For a period, that is the nearest before it."""
        is_period = name in self.book.spec.controls and any(letter.isdigit() for letter in labels[largest])
        in_order = sorted(range(len(labels)), key=lambda level: _natural_order(labels[level]))
        latest = next(level for level in in_order if fitted[level])
        stand_ins = {}
        for level in in_order:
            latest = level if fitted[level] else latest
            if unfitted[level]:
                stand_ins[level] = latest if is_period else largest
        for stand_in in dict.fromkeys(stand_ins.values()):
            named = [quoted(labels[level]) for level, own in stand_ins.items() if own == stand_in]
            self.warnings.append(_NEVER_FITTED.format(quoted(name), listing(named), quoted(labels[stand_in])))
        return stand_ins

    def levels(self, name: str) -> tuple[LevelFactor | None, np.ndarray]:
        is_territory = self.book.spec.is_territory(name)
        found = read_levels(self.book.table, name, limits.LEVELS_BEFORE_MERGING, area_key if is_territory else None)
        empties = int((found.codes < 0).sum())
        labels = [*found.labels, EMPTY_LABEL] if empties else found.labels
        seen = np.where(found.codes < 0, len(found.labels), found.codes)
        people = self._people(seen, len(labels))
        if not (is_kept := people >= self._smallest).any():
            if len(labels) > 1:
                self.warnings.append(
                    f"No level of {quoted(name)} has {self._fewest}. If it is a date, turn it into a number."
                )
            return None, seen
        if is_kept.sum() > limits.LEVELS_PER_FACTOR:
            raise InputError(
                f"Column {quoted(name)} has {is_kept.sum():,} levels once the thin ones are merged; the limit is "
                f"{limits.LEVELS_PER_FACTOR:,}. Raise transform.min_level_people, or use a coarser column."
            )
        largest = int((self._exposure(seen, len(labels)) * is_kept).argmax())
        recode = np.cumsum(is_kept) - 1
        kept = [label for label, is_own in zip(labels, is_kept, strict=True) if is_own]
        if (unfitted := self._never_fitted(name, seen, people)).any():
            for level, stand_in in self._stand_ins(name, labels, unfitted, is_kept, largest).items():
                recode[level] = recode[stand_in]
        if (thin := ~is_kept & ~unfitted).any():
            pooled = self._people(thin[seen].astype(int), 2)[1] >= self._smallest
            recode[thin] = len(kept) if pooled else recode[largest]
            kept += [OTHER_LABEL] * bool(pooled)
            merged = listing((quoted(labels[level]) for level in np.flatnonzero(thin)), int(thin.sum()))
            self.warnings.append(
                f"In {quoted(name)}, thin levels with fewer than {self._fewest} were merged into "
                f"{quoted(kept[recode[thin][0]])}: {merged}."
            )
        if empties:
            rows = counted(empties, "row", "rows")
            self.warnings.append(f"{quoted(name)} is empty in {rows}. Empty cells count as a level of their own.")
        factor = LevelFactor(
            name=name,
            labels=kept,
            codes=dict(zip(found.labels, recode.tolist(), strict=False)),
            empty_code=int(recode[-1]) if empties else None,
            reference=[*found.labels, ""][largest],
            keeps_zeros=found.key is code_key,
            is_territory=is_territory,
        )
        return factor, recode.astype(factor.code_type)[seen]

    def _empties(self, name: str, values: Floats, stand_in: str) -> tuple[bool, bool]:
        """Whether there are empty cells, and whether enough of them for a coefficient."""
        empty = np.isnan(values)
        if not empty.any():
            return False, False
        common = bool(self._people(empty.astype(int), 2).min() >= self._smallest)
        fate = "get a coefficient of their own" if common else f"are priced as {stand_in}"
        self.warnings.append(f"{quoted(name)} is empty in {counted(empty.sum(), 'row', 'rows')}. Empty cells {fate}.")
        return True, common

    def number(self, name: str, numbers: Numbers, known: Floats) -> NumberFactor:
        accepts, common = self._empties(name, numbers.values, "its mean")
        centre, scale = float(known.mean()), float(known.std())
        return NumberFactor(
            name=name,
            decimal=numbers.decimal,
            accepts_empty=accepts,
            reference=centre,
            seen_range=range_of(numbers.values),
            scale=scale or 1,
            flags_empty=common,
        )

    def _learned_edges(self, name: str, values: Floats, known: Floats) -> list[float]:
        if len(seen := value_counts(known)[0]) <= (_FEW_PERIODS if name in self.book.spec.controls else _FEW_VALUES):
            return [float(value) for value in seen[1:]]
        book, rows = self.book, self.book.fitted & np.isfinite(values)
        smallest = max(2 * self._smallest, len(known) // 100)
        smallest = min(smallest, max(self._smallest, len(known) // 4))
        return learn_edges(
            known, book.y[rows], book.v[rows], book.spec.loss_family, book.spec.transform.max_bands, smallest
        )

    def bands(self, name: str, numbers: Numbers, known: Floats, given: list[float] | None) -> BandFactor:
        values = numbers.values
        edges, dropped = sorted(set(given)) if given else self._learned_edges(name, values, known), []
        while True:
            codes = np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values, side="right"))
            people = self._people(codes, len(edges) + 2)[:-1]
            thinnest = int(people.argmin())
            if not edges or people[thinnest] >= self._smallest:
                break
            leftward = thinnest == len(edges) or (thinnest > 0 and people[thinnest - 1] < people[thinnest + 1])
            dropped.append(edges.pop(thinnest - leftward))
        if given and dropped:
            self.warnings.append(
                f"In {quoted(name)}, thin bands with fewer than {self._fewest} were merged with a "
                f"neighbour, by dropping the edge {listing(f'{edge:g}' for edge in sorted(dropped))}."
            )
        largest = int(self._exposure(codes, len(edges) + 2)[:-1].argmax())
        accepts, common = self._empties(name, values, "its largest band")
        return BandFactor(
            name=name,
            decimal=numbers.decimal,
            accepts_empty=accepts,
            reference=float(np.quantile(values[codes == largest], 0.5, method="lower")),
            seen_range=range_of(values),
            edges=edges,
            empty_code=len(edges) + 1 if common else largest,
        )

    def _holds_codes(self, name: str, numbers: Numbers) -> bool:
        if (twins := twin_codes(self.book.table, name, numbers.decimal, _COMMON_SPELLING)) is None:
            return False
        are_codes = len(np.unique(numbers.values)) <= _MOST_CODES or twins[0].startswith("0") != twins[1].startswith(
            "0"
        )
        fate = (
            "so it was read as levels. To read it as numbers, write them one way, or give it transform.edges"
            if are_codes
            else "which were read as one number. If they are codes, list the column under `categorical`"
        )
        self.warnings.append(f"{quoted(name)} has both {quoted(twins[0])} and {quoted(twins[1])}, {fate}.")
        return are_codes

    def _warn_of_unfitted_values(self, name: str, values: Floats, known: Floats) -> None:
        """A control's values beyond the fitted ones fall into its outer bands."""
        for outside, nearest in ((values > known.max(), known.max()), (values < known.min(), known.min())):
            if outside.sum() >= self._smallest:
                named = [f"{value:.12g}" for value in np.unique(values[outside])]
                self.warnings.append(_NEVER_FITTED.format(quoted(name), listing(named), f"{nearest:.12g}"))

    def factor(self, name: str) -> tuple[Factor | None, np.ndarray]:
        """None if nothing is left that varies."""
        table, spec = self.book.table, self.book.spec
        given = {fold(key): edges for key, edges in spec.transform.edges.items()}.get(fold(name))
        # Edges and a direction ask for numbers, whatever type the file gives the column.
        is_ordered = given or fold(name) in map(fold, spec.transform.monotone)
        is_listed = fold(name) in map(fold, spec.categorical) or spec.is_territory(name)
        is_categorical = is_listed or (table.is_categorical(name) and not is_ordered)
        numbers = None if is_categorical else try_numbers(table, name)
        if numbers is None or not numbers.is_numeric or (not given and self._holds_codes(name, numbers)):
            if given:
                raise InputError(f"transform.edges names {quoted(name)}, which holds levels, not numbers.")
            levels, codes = self.levels(name)
            return levels if levels and len(levels.labels) > 1 else None, codes
        values = require_readable(table, name, numbers, ", or list the column under `categorical`").values
        known = values[self.book.fitted & np.isfinite(values)]
        if not len(known):
            return None, values
        if name in spec.controls and (given or spec.transform.kind == "bins"):
            self._warn_of_unfitted_values(name, values, known)
        if given or spec.transform.kind == "bins" or np.ptp(known) == 0:
            bands = self.bands(name, numbers, known, given)
            return bands if len(bands.labels) > 1 else None, values
        return self.number(name, numbers, known), values

    def interaction(self, sides: list[Factor], columns: list[np.ndarray]) -> Interaction:
        names, size = (sides[0].name, sides[1].name), side_size(sides[0]) * side_size(sides[1])
        if size > limits.PAIRS_PER_INTERACTION:
            raise InputError(
                f"The interaction of {listing(map(quoted, names))} has {size:,} pairs of levels; "
                f"the limit is {limits.PAIRS_PER_INTERACTION:,}."
            )
        first, second = map(side_codes, sides, columns)
        people = self._people(first * side_size(sides[1]) + second, size)
        if any(isinstance(side, NumberFactor) for side in sides):
            # The largest level keeps the number's own slope.
            codes = np.argsort(np.argsort(-people, kind="stable")).tolist() if size > 1 else [1]
            return Interaction(names=names, codes=codes, is_coded=False)
        thin = people < self._smallest
        if count := int((thin & (people > 0)).sum()):
            pairs_have = counted(count, "pair of levels has", "pairs of levels have")
            self.warnings.append(
                f"In the interaction of {listing(map(quoted, names))}, {pairs_have} fewer than "
                f"{self._fewest}. Such pairs share one effect."
            )
        if people[thin].sum() < self._smallest:
            thin[np.where(thin, people.max() + 1, people).argmin()] |= thin.any()
        return Interaction(
            names=names, codes=np.where(thin, (~thin).sum(), np.cumsum(~thin) - 1).tolist(), is_coded=True
        )


def _with_reference(factor: Factor, given: str | float) -> Factor:
    try:
        if isinstance(factor, LevelFactor):
            code = factor.code_of(str(given).lower() if isinstance(given, bool) else given)
            spellings = (level for level in factor.codes if factor.key(level) == factor.key(str(given)))
            return factor.model_copy(
                update={"reference": next(spellings, "" if code == factor.empty_code else str(given))}
            )
        if not np.isfinite(value := factor.number_of(given)):
            raise BadValueError(factor.name, given, "which is not a number")
    except BadValueError as error:
        raise InputError(f"In transform.reference, {error}.") from None
    return factor.model_copy(update={"reference": float(value)})


def learn_factors(
    book: Book, warnings: list[str], territory: LevelFactor | None = None
) -> tuple[Transform, dict[str, np.ndarray]]:
    """Return the transform, and each factor's values. `territory` is that factor, if its levels are chosen already."""
    spec, learner = book.spec, _Learner(book, warnings)
    references = {fold(name): level for name, level in spec.transform.reference.items()}
    factors: dict[str, Factor] = {}
    values = {}
    for name in spec.factors:
        factor: Factor | None
        if territory and spec.is_territory(name):
            factor, column = territory if len(territory.labels) > 1 else None, territory.from_table(book.table)
        else:
            factor, column = learner.factor(name)
        if factor is None:
            warnings.append(f"{quoted(name)} is constant, or varies for too few people, and was left out.")
            continue
        factors[fold(name)] = _with_reference(factor, references[fold(name)]) if fold(name) in references else factor
        values[name] = column
    pairs = [
        [factors[fold(name)] for name in pair] for pair in spec.interactions if set(map(fold, pair)) <= set(factors)
    ]
    interactions = [learner.interaction(sides, [values[side.name] for side in sides]) for sides in pairs]
    controls = [name for name in spec.controls if name in values]
    return Transform(factors=list(factors.values()), interactions=interactions, controls=controls), values


def control_references(book: Book) -> dict[str, str | float]:
    """For the controls to which the spec gives none."""
    given, learner = set(map(fold, book.spec.transform.reference)), _Learner(book, [])
    factors = (learner.factor(name)[0] for name in book.spec.controls if fold(name) not in given)
    return {factor.name: factor.reference for factor in factors if factor}

"""Reduces a person's names to a class, and works out each class's chance in each group.

Given the group, the surname and the first name are taken as independent. The class is the likeliest group by name
alone, and how sure that is. Names with nearly the same likelihoods are pooled into *kinds* first. A class then depends
on a pair of kinds, and those are few enough to add up every pair's chance exactly.

A name that the table lacks counts as not given. How often that happens in each group depends on the file's typing
as much as on the tables, so nothing is inferred from it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from shared.caching import cached_property
from shared.design.design import distinct, mixed
from shared.records import Floats, Indices
from ttp_service.names.spec import BANDS, CERTAINTY_EDGES, NameClasses, Part
from ttp_service.names.tables import NameTable, Tables
from ttp_service.noise.channel import MISSING

# Each name gets this many more people, shared out like everyone, since a count of zero rules no group out.
_SMOOTHING = 1.0
# Names are of one kind if the logs of their groups' shares agree to this step. It grows until the kinds are few.
_FIRST_STEP, _MOST_KINDS = 0.25, 800
_SMALLEST_SHARE = 1e-3


@dataclass(frozen=True)
class _Kinds:
    # For each name.
    kind: Indices
    # (kinds, groups): P(kind given the group), among the listed names.
    chances: Floats

    @classmethod
    def of(cls, table: NameTable) -> "_Kinds":
        totals = table.counts.sum(axis=0)
        # Counts may be shares in place of people, so the smoothing is at most a small part of a rare name.
        added = min(_SMOOTHING, float(np.quantile(table.counts.sum(axis=1), 0.1)) / 20) or totals.sum() * 1e-12
        counts = table.counts + added * totals / totals.sum()
        logs = np.log(np.maximum(counts / counts.sum(axis=1, keepdims=True), _SMALLEST_SHARE))
        step = _FIRST_STEP
        while (
            kind := distinct(mixed(list(np.round(logs.T / step).astype(np.int64, order="C"))))[1]
        ).max() >= _MOST_KINDS:
            step *= 1.3
        pooled = np.array([np.bincount(kind, column) for column in counts.T]).T
        return cls(kind, pooled / pooled.sum(axis=0))


def _class_of(joint: Floats) -> Indices:
    """Turn the joint chances of a name and each group, as (groups, ...), into that name's class."""
    certainty = joint.max(axis=0) / joint.sum(axis=0)
    return np.asarray(joint.argmax(axis=0) * BANDS + np.searchsorted(CERTAINTY_EDGES, certainty, side="right"))


@dataclass(frozen=True)
class Classifier:
    """With two parts there are three strata: both names, the surname alone, and the first name alone."""

    tables: Tables
    parts: tuple[Part, ...]

    @cached_property
    def _kinds(self) -> list[_Kinds]:
        return [_Kinds.of(self.tables.by_part[part]) for part in self.parts]

    @cached_property
    def _prior(self) -> Floats:
        totals = self.tables.by_part[self.parts[0]].counts.sum(axis=0)
        return np.asarray(totals / totals.sum())

    @cached_property
    def _strata(self) -> list[tuple[Indices, Floats]]:
        """For each stratum, the class of each kind or pair of kinds, and each class's chance in each group."""
        likelihoods = [kinds.chances.T for kinds in self._kinds]
        if len(likelihoods) == 2:
            surnames, first_names = likelihoods
            likelihoods.insert(0, (surnames[:, :, None] * first_names[:, None]).reshape(len(surnames), -1))
        strata = []
        for chances in likelihoods:
            classes = _class_of(self._prior[:, None] * chances)
            by_class = [np.bincount(classes, of_group, BANDS * len(chances)) for of_group in chances]
            strata.append((classes, np.array(by_class, float).T))
        return strata

    def description(self) -> NameClasses:
        return NameClasses(
            table=self.tables.name or "own",
            fingerprint=self.tables.fingerprint,
            parts=list(self.parts),
            levels=self.tables.levels,
            prior=self._prior.round(10).tolist(),
            chances=[chances.round(10).tolist() for _, chances in self._strata],
        )

    def classes(self, positions: list[Indices]) -> Indices:
        """Return each row's class, from the positions of its names in the tables. A negative position is no name."""
        kinds = [np.where(own >= 0, each.kind[own], MISSING) for own, each in zip(positions, self._kinds, strict=True)]
        if len(kinds) == 2:
            surname, first = kinds
            pair = np.where((surname >= 0) & (first >= 0), surname * len(self._kinds[1].chances) + first, MISSING)
            kinds.insert(0, pair)
        classes = np.full(len(positions[0]), MISSING)
        # From the last stratum to the first, so that the best known comes out on top.
        for number in reversed(range(len(kinds))):
            of_kinds, chances = self._strata[number]
            classes = np.where(kinds[number] >= 0, number * len(chances) + of_kinds[kinds[number]], classes)
        return classes


@lru_cache(maxsize=4)
def classifier_for(tables: Tables, parts: tuple[Part, ...]) -> Classifier:
    return Classifier(tables, parts)

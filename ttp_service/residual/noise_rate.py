"""An unknown keep probability, from sums alone.

The first sum has as many numbers as p has coefficients, so it cannot tell π too. A rough fit therefore
sorts the rows by how certain their report is, and the sum is measured again with those bands beside the factors.
"""

from dataclasses import dataclass, replace

import numpy as np

from shared.design.design import Design
from shared.parallel.blocks import Backend
from shared.records import Floats
from shared.solver.scoring import Ridge
from ttp_service.noise.channel import Channel
from ttp_service.noise.noise_range import NoiseEstimate, search_profile
from ttp_service.residual.membership import Membership, fit_membership, measure_membership
from ttp_service.residual.moments import Sums
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import Measure

_CERTAINTY_QUANTILES = (0.3, 0.6, 0.8, 0.93)
_EXCLUDED = 1e8


def without_last_factor(design: Design, levels: int) -> Ridge:
    """The bands of certainty are measured, but p may not use them."""
    return Ridge(np.eye(levels - 1), design.level_columns[-1], _EXCLUDED)


def _with_certainty(layout: Layout, reports: Floats) -> Layout:
    likeliest, certainty = reports.argmax(axis=0), reports.max(axis=0)
    bands = np.quantile(certainty[layout.cell], _CERTAINTY_QUANTILES).searchsorted(certainty)
    size, cells = len(_CERTAINTY_QUANTILES) + 1, layout.cells
    codes = np.vstack([cells.codes, likeliest * size + bands])
    return replace(layout, cells=Design(numbers=cells.numbers, codes=codes, sizes=[*cells.sizes, len(reports) * size]))


def measure_with_certainty(rough: Sums, v: Floats, measure: Measure, parts: int, backend: Backend) -> Sums:
    levels, layout = len(rough.measured), rough.query.layout
    ridges = [Ridge(np.eye(levels - 1), np.arange(layout.cells.width), 1.0)]
    reports = fit_membership(rough, Channel(np.eye(levels)), ridges, backend).groups
    return measure_membership(_with_certainty(layout, reports), v, measure, parts)


@dataclass(frozen=True)
class _Profile:
    sums: Sums
    own_width: int
    backend: Backend
    fits: dict[float, Membership]

    def fit(self, keep: float) -> Membership:
        if keep not in self.fits:
            levels, design = len(self.sums.measured), self.sums.query.layout.cells
            # As in the exact estimate: weak ridges, and none of the TTP's own bands, which would bend the link.
            each, columns = np.eye(levels - 1), np.arange(design.width)
            ridges = [Ridge(each, columns[: self.own_width], 0.02), Ridge(each, columns[self.own_width :], _EXCLUDED)]
            higher = [known for known in self.fits if known > keep]
            start = self.fits[min(higher)].solution.coefficients if higher else None
            channel = Channel.randomized_response(levels, keep)
            self.fits[keep] = fit_membership(self.sums, channel, ridges, self.backend, start)
        return self.fits[keep]

    def loss(self, keep: float) -> float:
        return self.fit(keep).solution.misfit

    def certainties(self, keep: float) -> tuple[Floats, Floats]:
        layout = self.sums.query.layout
        return self.fit(keep).groups.max(axis=0), layout.by_cell(np.ones(len(layout.cell)))


def estimate_keep_probability(sums: Sums, own_width: int, backend: Backend) -> NoiseEstimate:
    profile = _Profile(sums, own_width, backend, {})
    return search_profile(profile.loss, profile.certainties, len(sums.measured), own_width)

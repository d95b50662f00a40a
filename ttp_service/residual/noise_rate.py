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
# The ridges' strengths: for the rough fit, for the profile, and to hold a coefficient at zero.
_ROUGH_RIDGE = 1.0
_WEAK_RIDGE = 0.02
_EXCLUDED = 1e8


def without_last_factor(design: Design, levels: int) -> Ridge:
    """Return a ridge that keeps the bands of certainty out of p. They are measured, but p may not use them."""
    return Ridge(np.eye(levels - 1), design.level_columns[-1], _EXCLUDED)


def _with_certainty(layout: Layout, reports: Floats) -> Layout:
    """Add a factor that crosses each cell's likeliest report with a band of how likely that report is."""
    likeliest = reports.argmax(axis=0)
    certainty = reports.max(axis=0)
    edges = np.quantile(certainty[layout.cell], _CERTAINTY_QUANTILES)
    bands = len(edges) + 1
    cells = layout.cells
    codes = np.vstack([cells.codes, likeliest * bands + edges.searchsorted(certainty)])
    sizes = [*cells.sizes, len(reports) * bands]
    return replace(layout, cells=Design(numbers=cells.numbers, codes=codes, sizes=sizes))


def measure_with_certainty(rough: Sums, v: Floats, measure: Measure, parts: int, backend: Backend) -> Sums:
    """Fit the chances of each report from the `rough` sum, and measure again with bands of their certainty."""
    levels, layout = len(rough.measured), rough.query.layout
    ridges = [Ridge(np.eye(levels - 1), np.arange(layout.cells.width), _ROUGH_RIDGE)]
    reports = fit_membership(rough, Channel(np.eye(levels)), ridges, backend).propensities
    return measure_membership(_with_certainty(layout, reports), v, measure, parts)


@dataclass(frozen=True)
class _Profile:
    """The fit of p at each keep probability that is tried. Each starts from the nearest higher one."""

    sums: Sums
    design_width: int
    backend: Backend
    fits: dict[float, Membership]

    def fit(self, keep: float) -> Membership:
        if keep not in self.fits:
            levels, design = len(self.sums.measured), self.sums.query.layout.cells
            # As in the exact estimate: weak ridges, and none of the TTP's own bands, which would bend the link.
            across = np.eye(levels - 1)
            insurer_columns = np.arange(self.design_width)
            added_columns = np.arange(self.design_width, design.width)
            ridges = [Ridge(across, insurer_columns, _WEAK_RIDGE), Ridge(across, added_columns, _EXCLUDED)]
            higher = [known for known in self.fits if known > keep]
            start = self.fits[min(higher)].solution.coefficients if higher else None
            channel = Channel.randomized_response(levels, keep)
            self.fits[keep] = fit_membership(self.sums, channel, ridges, self.backend, start)
        return self.fits[keep]

    def loss(self, keep: float) -> float:
        return self.fit(keep).solution.misfit

    def certainties(self, keep: float) -> tuple[Floats, Floats]:
        """Return each cell's largest p, and its number of rows."""
        layout = self.sums.query.layout
        return self.fit(keep).propensities.max(axis=0), layout.by_cell(np.ones(len(layout.cell)))


def estimate_keep_probability(sums: Sums, design_width: int, backend: Backend) -> NoiseEstimate:
    """Estimate π by profiling the first sum's misfit. `design_width` counts the insurer's columns alone."""
    profile = _Profile(sums, design_width, backend, {})
    return search_profile(profile.loss, profile.certainties, len(sums.measured), design_width)

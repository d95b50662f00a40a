"""The literature's measures of a charged price. No verdict rests on them, and docs/audit.md has their sources.

Each is taken on every row for its estimate, and on a sample of rows for how far each draw of the errors moves it.
"""

from typing import Any

import numpy as np

from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.sizes import share_of_variance, size_interval
from insurer_service.pricing.draws import ESTIMATE
from insurer_service.pricing.groups import Groups, Interval, intervals
from shared.records import Floats


def _size(audited: AuditedPrice, on_all: Floats, on_sample: Floats) -> Interval:
    """Return a root mean square over every row, with an interval from the sample's draws."""
    mean_square = float(audited.on_all.mean_product(on_all, on_all)[ESTIMATE])
    return size_interval(on_sample, audited.on_sample.weights, mean_square)


def vulnerability(audited: AuditedPrice) -> Interval:
    """Return the root mean square of t, which is what an unaware price adds to the fair price h."""
    return _size(audited, audited.on_all.vulnerability, audited.on_sample.vulnerability)


def commercial_loading(audited: AuditedPrice) -> Interval:
    """Return the root mean square of c − h, the charged price less the fair one."""
    all_rows, sample = audited.on_all, audited.on_sample
    return _size(audited, all_rows.price - all_rows.fair, sample.price - sample.fair)


def proxy_discrimination(audited: AuditedPrice) -> Interval | None:
    """Return PD, the least E[(c − a − Σ w_d μ_d)²] / Var c over a and w ≥ 0 with Σ w ≤ 1."""
    all_rows = audited.on_all
    unexplained = _size(audited, all_rows.unexplained(), audited.on_sample.unexplained())
    return share_of_variance(unexplained, float(all_rows.mean_product(all_rows.price, all_rows.price)))


def demographic_unfairness(groups: Groups, name: str) -> Interval | None:
    """Return UF = Var E[c given D] / Var c, for the named premium c and the group D."""
    means = groups.premiums[name].group_means
    weighted_deviations = (means - groups.overall(means)) * np.sqrt(groups.weights)
    spread = size_interval(weighted_deviations, np.ones(len(groups.measurable)))
    return share_of_variance(spread, groups.variance(name))


def against_the_fitted_price(groups: Groups, name: str) -> dict[str, Any]:
    """Return figures by group that compare the audited price with the model's fair price, which is shrunk."""
    change = groups.change_from(name)
    return {
        "levels": groups.levels,
        "loss_ratio": intervals(groups.mean_claims / groups.premiums[name].group_means),
        "commercial_loading": intervals(1 / (1 + change) - 1),
        "change": intervals(change),
    }

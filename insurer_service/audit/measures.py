"""The literature's measures of a charged price. No verdict rests on them, and docs/audit.md has their sources.

Each is taken on every row for its estimate, and on a sample of rows for how far each draw of the errors moves it.
"""

from typing import Any

import numpy as np

from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.sizes import share_of_variance, size_interval
from insurer_service.pricing.groups import Groups, Interval, intervals
from shared.records import Floats


def _size(audited: AuditedPrice, on_all: Floats, on_sample: Floats) -> Interval:
    mean_square = float(audited.on_all.mean(on_all, on_all)[0])
    return size_interval(on_sample, audited.on_sample.weights, mean_square)


def vulnerability(audited: AuditedPrice) -> Interval:
    return _size(audited, audited.on_all.vulnerability, audited.on_sample.vulnerability)


def commercial_loading(audited: AuditedPrice) -> Interval:
    whole, some = audited.on_all, audited.on_sample
    return _size(audited, whole.price - whole.fair, some.price - some.fair)


def proxy_discrimination(audited: AuditedPrice) -> Interval | None:
    whole = audited.on_all
    unexplained = _size(audited, whole.unexplained(), audited.on_sample.unexplained())
    return share_of_variance(unexplained, float(whole.mean(whole.price, whole.price)))


def demographic_unfairness(groups: Groups, name: str) -> Interval | None:
    means = groups.premiums[name][0]
    spread = size_interval((means - groups.overall(means)) * np.sqrt(groups.weights), np.ones(len(groups.seen)))
    return share_of_variance(spread, groups.variance(name))


def against_the_fitted_price(groups: Groups, name: str) -> dict[str, Any]:
    """Figures by group that compare the audited price with the model's own, which is shrunk."""
    change = groups.change_from(name)
    return {
        "levels": groups.levels,
        "loss_ratio": intervals(groups.means[..., 1] / groups.premiums[name][0]),
        "commercial_loading": intervals(1 / (1 + change) - 1),
        "change": intervals(change),
    }

"""What an audit adds where the groups were inferred from names.

The findings take the tables of names as right. Beside them come the ranges that would hold if the tables fitted the
population badly, and the conventional figures, which weight each person by their inferred probabilities.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from insurer_service.audit.by_group import GroupFindings
from insurer_service.audit.findings import span
from insurer_service.audit.gaps import Comparison
from insurer_service.audit.rules import judge, worst
from shared.errors import listing, quoted
from shared.messages import NameInference, WeightedTotals
from shared.records import Floats

_SUBJECTS = {"gap": "the gap", "direct": "direct use"}


def _conventional(totals: WeightedTotals, comparison: Comparison, fee: float) -> dict[str, dict[str, float | None]]:
    """Compare the weighted totals with the reference's. The fitted fair price stands for the risk."""
    exposure, premiums, claims, fair = map(
        np.array, (totals.exposure, totals.premiums, totals.claims, totals.fair_premiums)
    )
    due = fee * exposure / exposure.sum() + (1 - fee) * fair / fair.sum()

    def against_reference(ratios: Floats) -> dict[str, float | None]:
        excess = ratios / ratios[comparison.reference] - 1
        usable = comparison.has_claims & np.isfinite(excess)
        others = (group for group in range(len(ratios)) if group != comparison.reference)
        return {comparison.levels[group]: float(excess[group]) if usable[group] else None for group in others}

    return {"gap": against_reference(premiums / due), "cost_difference": against_reference(claims / fair)}


def name_figures(found: GroupFindings, names: NameInference) -> dict[str, Any]:
    """Each range covers the finding's intervals under the tables and under both misfits, at the same fee."""
    comparison = replace(found.comparison, audits=[*found.comparison.audits, *names.misfit_audits])
    ranges = {
        "gap": comparison.gaps(found.fee, comparison.simultaneous_z),
        "direct": comparison.direct(comparison.simultaneous_z),
        "cost_difference": comparison.cost_differences(),
    }
    tolerance = found.options.gap_tolerance
    verdicts = {
        f"{kind}_verdict": worst(judge(each, tolerance) for each in ranges[kind].values()) for kind in _SUBJECTS
    }
    return {
        "if_tables_fit_badly": ranges | verdicts,
        "conventional": _conventional(names.weighted, found.comparison, found.fee) if names.weighted else None,
    }


def name_sentences(audit: dict[str, Any]) -> list[str]:
    """Say how far the gap could move, and which verdicts would then change."""
    badly = audit["names"]["if_tables_fit_badly"]
    ranges = [f"{span(gap)} for {quoted(level)}" for level, gap in badly["gap"].items() if gap]
    sentences = ["The groups were inferred from names."]
    if ranges:
        sentences[0] += (
            f" If the tables of names fit this population badly, the gap could be {listing(ranges, most=8)}."
        )
    for kind, subject in _SUBJECTS.items():
        verdict, otherwise = audit[f"{kind}_verdict"], badly[f"{kind}_verdict"]
        if otherwise != verdict:
            sentences.append(
                f"The verdict on {subject} depends on those tables: it would change from “{verdict}” to “{otherwise}”."
            )
    return sentences

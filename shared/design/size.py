"""Refuses a design that is too large to fit. The insurer asks before it fits anything, and the TTP before it spends."""

from shared import limits
from shared.design.partition import Partition
from shared.errors import RefusedFitError

_MERGE = "Raise transform.min_level_people to merge more thin levels, or use coarser or fewer factors."


def check_design_size(partition: Partition, groups: int, *, eliminates_levels: bool) -> None:
    """`eliminates_levels` is whether the estimator takes linear time in the levels of a large factor."""
    if groups * partition.width <= limits.COEFFICIENTS:
        return
    most_columns = limits.COEFFICIENTS // groups
    if groups * partition.dense_count > limits.COEFFICIENTS:
        raise RefusedFitError(
            f"The factors have {partition.width:,} levels together. With {groups} groups the limit is "
            f"{most_columns:,}, beside one factor that is larger than all the rest. {_MERGE}"
        )
    if not eliminates_levels:
        raise RefusedFitError(
            f"The factors have {partition.width:,} levels together. With {groups} groups, this kind of fit allows "
            f"{most_columns:,}. Use the default estimator with linear or boosted heads, and no network or [parity]."
        )
    most_others = limits.LARGE_FACTOR_ENTRIES // (partition.level_count * groups**2)
    if partition.dense_count > most_others:
        raise RefusedFitError(
            f"Beside a factor of {partition.level_count:,} levels and with {groups} groups, the other factors may have "
            f"{most_others:,} levels together, and they have {partition.dense_count:,}. {_MERGE}"
        )

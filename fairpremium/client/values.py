"""Turns values from numpy, pandas and TOML into those that JSON has."""

import math
from datetime import date
from decimal import Decimal
from typing import Any


def as_json(value: Any) -> Any:
    """A value from numpy or pandas as JSON has it. NaN is an empty cell; the service names an infinity as an error."""
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if type(value).__name__ in ("float16", "float32"):
        # Its own shortest spelling, so that 0.7 stays 0.7.
        value = float(str(value))
    value = value.item() if hasattr(value, "item") else float(value) if isinstance(value, Decimal) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def with_dates_as_text(value: Any) -> Any:
    """A spec that was read from TOML holds dates, which JSON lacks."""
    if isinstance(value, dict):
        return {key: with_dates_as_text(each) for key, each in value.items()}
    return value.isoformat() if isinstance(value, date) else value


def given(**values: Any) -> dict[str, Any]:
    """Leave out what is None, since an earlier release refuses a key that it does not know."""
    return {key: with_dates_as_text(value) for key, value in values.items() if value is not None}

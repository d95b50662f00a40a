"""The range that each numeric factor had in a model's portfolio."""

import orjson

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.rating import Rating
from insurer_service.transforms.factors import LevelFactor, range_of
from shared.errors import NotFoundError

# For each numeric factor, its lowest and its highest value.
Ranges = dict[str, tuple[float, float]]


def _measure(insurer: Insurer, model: str, rating: Rating) -> bytes:
    with insurer.database.read() as connection:
        portfolio = store.plan_of(connection, model).portfolio
    table = portfolios.load(insurer, portfolio)
    found = {
        name: range_of(factor.read_column(table))
        for name, factor in rating.factors.items()
        if not isinstance(factor, LevelFactor)
    }
    return orjson.dumps(found)


def ranges_of(insurer: Insurer, model: str, rating: Rating) -> Ranges:
    """A model of formats 1 to 3 gets them from its portfolio, once. If that was deleted before, it has none."""
    numbers = {name: factor for name, factor in rating.factors.items() if not isinstance(factor, LevelFactor)}
    stored = {name: factor.seen_range for name, factor in numbers.items() if factor.seen_range}
    if len(stored) == len(numbers):
        return stored
    try:
        measured = store.kept_with(insurer, model, "ranges", lambda: _measure(insurer, model, rating))
    except NotFoundError:
        return stored
    return {name: (lowest, highest) for name, (lowest, highest) in orjson.loads(measured).items()}

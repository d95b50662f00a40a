"""The insurer's own price, which is read from a column and not fitted."""

from insurer_service.spec import ModelSpec
from insurer_service.transforms.multiplier import Multiplier
from insurer_service.unaware.interface import TrainingData, UnawareFit


def is_asked_for(spec: ModelSpec) -> bool:
    return spec.base_price is not None


def fit(data: TrainingData) -> UnawareFit:
    table, name = data.book.table, data.book.spec.base_price
    assert name is not None
    column = Multiplier.of(table, name, "base price")
    model = data.glm.model_copy(update={"base_price": column})
    return UnawareFit(model, prices=column.from_table(table))

"""What the exports share."""

from insurer_service.pricing.rating import Part, Rating
from insurer_service.transforms.factors import LevelFactor
from shared.errors import InputError
from shared.records import Floats


def linear_coefficients(part: Part, export: str) -> Floats:
    if part.is_boosted:
        raise InputError(f"The {export} export cannot hold trees. Export this model as onnx.")
    if part.heads.coefficients is None or part.transform.network:
        raise InputError(f"The {export} export is for linear heads on identity or bins. Export this model as onnx.")
    return part.heads.coefficients


def output_name(rating: Rating) -> str:
    """A model that corrects one base price is exported as the multiplier, so it needs no price as an input."""
    if len(rating.parts) > 1 or not rating.adjusts_base_price:
        return "fair_price"
    if rating.mixing.shift:
        raise InputError(
            "A uniform balance adds to the price, so the adjustment is no function of the factors and cannot be "
            'exported. Reprice the model with balance = "proportional".'
        )
    return "adjustment"


def spellings(factor: LevelFactor) -> dict[str, int]:
    """An export matches text exactly, so it lists the usual spelling and the lower-case one."""
    return {factor.key(level): code for level, code in factor.codes.items()} | factor.codes

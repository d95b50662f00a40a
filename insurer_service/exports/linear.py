"""What the exports of linear heads share."""

from insurer_service.pricing.rating import Part
from insurer_service.transforms.factors import LevelFactor
from shared.errors import InputError
from shared.records import Floats
from shared.tables.text import level_key


def linear_coefficients(part: Part, export: str) -> Floats:
    if part.heads.coefficients is None or part.transform.network:
        raise InputError(f"The {export} export is for linear heads on identity or bins. Export this model as onnx.")
    return part.heads.coefficients


def spellings(factor: LevelFactor) -> dict[str, int]:
    """An export matches text exactly, so it lists the usual spelling and the lower-case one."""
    return {level_key(level): code for level, code in factor.codes.items()} | factor.codes

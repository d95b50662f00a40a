"""The list of kinds."""

from insurer_service.spec import ModelSpec
from insurer_service.unaware import base_price, boosted, glm, networks
from insurer_service.unaware.interface import UnawareKind

# The first that the spec asks for is used. The GLM takes any spec, so it comes last.
KINDS: list[UnawareKind] = [boosted, base_price, networks, glm]


def kind_for(spec: ModelSpec) -> UnawareKind:
    return next(kind for kind in KINDS if kind.is_asked_for(spec))

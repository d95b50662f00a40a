"""The parts of a spec that both parties read."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from shared.errors import RefusedFitError, quoted, suggestion

FamilyName = Literal["poisson", "gamma", "tweedie", "gaussian", "bernoulli"]
Estimator = Literal["residual", "posterior-mean", "corrected-risk"]
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
ColumnName = Annotated[str, Field(min_length=1, max_length=500, pattern=r"^[^\x00]*$")]
ReleaseEpsilon = Annotated[float, Field(ge=0.01, le=1000)]
Widths = Annotated[list[Annotated[int, Field(ge=1, le=128)]], Field(min_length=1, max_length=5)]
_NEURAL = ("multi-output", "multi-task")


def is_none(value: object) -> bool:
    """A setting that an earlier release lacks is left out unless it is used, since that release would refuse it."""
    return value is None


def is_unused(value: object) -> bool:
    return not value


class Options(BaseModel):
    """Settings that a person types: an unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise ValueError(f"unknown key {quoted(key)}; {suggestion(str(key), known)}")
        return given


class FitOptions(Options):
    estimator: Estimator = Field(
        "residual", description="How the groups' differences are estimated. Neural heads default to posterior-mean."
    )
    heads: Literal["linear", "boosted", "multi-output", "multi-task"] = Field(
        "linear", description="The form of each group's price: a GLM, boosted trees, or one of two networks."
    )
    penalty: float | None = Field(
        None,
        ge=0,
        le=1e9,
        description="The ridge that pulls the groups' slopes together. By default it is learned from the data.",
    )
    noise_estimator: Literal["likelihood", "anchor"] = Field(
        "likelihood", description="How an unknown keep probability is estimated."
    )
    anchor_groups: int = Field(
        4, ge=1, le=50, description="The number of random parts of the people that the anchor estimator averages over."
    )
    noise_margin: float = Field(0, ge=0, le=0.5, description="Added to an estimated keep probability.")
    hidden: Widths = Field([20, 15, 10], description="The widths of the neural heads' layers.")
    networks: int = Field(10, ge=1, le=20, description="The number of networks that are averaged.")
    unaware_target: Literal["response", "unaware-price"] = Field(
        "response", description="What multi-task heads fit their implied unaware price to."
    )
    release_epsilon: ReleaseEpsilon | None = Field(
        None, exclude_if=is_none, description="What the fit spends on a private set: 1, or what is left if less."
    )

    @property
    def is_neural(self) -> bool:
        return self.heads in _NEURAL

    @property
    def names_estimator(self) -> bool:
        return "estimator" in self.model_fields_set

    @model_validator(mode="before")
    @classmethod
    def _neural_default(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("heads") in _NEURAL:
            return {"estimator": "posterior-mean", **given}
        return given

    @model_validator(mode="after")
    def _supported(self) -> Self:
        if self.is_neural and self.estimator == "corrected-risk":
            raise ValueError(
                "neural heads need the posterior-mean estimator, since the corrected risk has no minimum for a network"
            )
        if self.is_neural and self.estimator == "residual":
            raise ValueError('neural heads need the posterior-mean estimator; with residual, use heads = "boosted"')
        if self.heads == "boosted" and self.estimator != "residual":
            raise ValueError("boosted heads need the residual estimator")
        return self

    @model_serializer(mode="wrap")
    def _as_given(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """An estimator that nobody named stays unnamed, so that an older service can use its own default."""
        return {key: value for key, value in serialise(self).items() if key != "estimator" or self.names_estimator}


class Pricing(Options):
    distribution: Literal["empirical", "unbiased"] | dict[str, float] = Field(
        "empirical",
        description="The groups' weights in the fair price: their shares of the exposure, the nearest under "
        "which premiums match claims, or your own.",
    )
    balance: Literal["none", "uniform", "proportional"] = Field(
        "none", description="Makes premiums add up to the claims: `uniform` adds a constant, and `proportional` scales."
    )

    @model_validator(mode="after")
    def _shares(self) -> Self:
        if isinstance(self.distribution, dict):
            shares = self.distribution.values()
            if any(share < 0 for share in shares) or abs(sum(shares) - 1) > 1e-6:
                raise ValueError("the distribution's shares must be 0 or more and add up to 1")
        return self


class ParityOptions(Options):
    objective: Literal["demographic-parity", "equalized-odds"] = Field(
        "demographic-parity", description="Parity over all policies, or among policies with the same claims."
    )
    penalty: Literal["correlation", "adversary", "hgr"] = Field(
        "hgr", description="How the price's dependence on the group is measured."
    )
    strength: float = Field(10, ge=0, le=1000, description="λ, the weight of the penalty.")
    structure: Literal["joint", "two-step"] = Field(
        "joint", description="Whether encoders are trained with the penalty, or before it."
    )
    curve: list[Annotated[float, Field(ge=0, le=1000)]] | None = Field(
        None, max_length=8, description="Other strengths, for the report's curve of accuracy against parity."
    )


def check_can_be_private(options: FitOptions, has_parity: bool) -> None:
    """The insurer asks before it prepares a fit, and the TTP before it spends."""
    if options.is_neural:
        lacking = 'neural heads. Use heads = "boosted"'
    elif options.estimator != "residual":
        lacking = f'{options.estimator}. Use estimator = "residual", and upgrade an insurer service that lacks it'
    elif has_parity:
        lacking = "a parity price. Leave out [parity], and use the fair price of the residual estimator"
    elif options.noise_estimator == "anchor":
        lacking = 'the anchor estimator. Use noise_estimator = "likelihood"'
    else:
        return
    raise RefusedFitError(
        f"The attribute set is private, and there is no private form of {lacking}. Nothing was spent."
    )


def check_can_use_names(options: FitOptions, has_parity: bool) -> None:
    """The insurer asks before it opens a fit, so that a refusal spends nothing."""
    if options.estimator != "residual" or has_parity:
        raise RefusedFitError(
            "The attribute set's groups are inferred from names, which only the residual estimator can correct for. "
            "Use it with linear or boosted heads, and without [parity]."
        )


def describe(errors: Iterable[Mapping[str, Any]]) -> str:
    """Pydantic's errors as one line, without the offending input: it may be personal."""
    lines = []
    for error in list(errors)[:5]:
        # Pydantic adds the branch of a union to the path, which means nothing to the reader.
        path = [str(part) for part in error["loc"] if "[" not in str(part) and part not in ("body", "float")]
        message = str(error["msg"]).removeprefix("Value error, ")
        lines.append(f"{'.'.join(path)[:200]}: {message}" if path else message)
    return "; ".join(dict.fromkeys(lines))

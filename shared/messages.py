"""What travels between the insurer and the TTP. No record here has room for a name or a row's S."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from shared import limits
from shared.design.design import Design
from shared.heads.heads import Heads
from shared.heads.splitting import Split
from shared.options import Estimator, FamilyName, FitOptions, Name, ParityOptions, ReleaseEpsilon
from shared.records import Flags, Floats, Octets, Record
from shared.security.keyring import Card, Key, KeyDocument, fingerprint
from shared.security.pseudonyms import SIZE
from shared.solver.families import Family

# How many random draws of the estimation error come with each estimate.
DRAWS = 500
FEWEST_DRAWS = 100
LOG_SHARE_STEP = 0.25
REPEAT = (
    "This repeats an earlier fit, so it was free and got the same answer, without anyone added or erased since. "
    "Change the spec's seed to pay for a new one."
)
# For an insurer service of format 2, which would otherwise show its audit as if it were whole.
UNTESTED_GROUPS = (
    "This audit did not test the gap between groups or direct use of the attribute, so do not rely on its verdict. "
    "Upgrade the insurer service, and fit again."
)
# For an insurer service that knows nothing of names, and would say that the groups were recorded.
INFERRED_GROUPS = (
    "The groups were inferred from people's names, and were not recorded. Upgrade the insurer service to see what that "
    "assumes, and how far the results could move."
)


def in_parts(content: bytes, size: int = limits.PART_BYTES) -> list[memoryview]:
    return [memoryview(content)[start : start + size] for start in range(0, len(content), size)]


class Invitation(KeyDocument):
    """From the TTP to an insurer. The token and the linkage key are its only secrets."""

    url: str
    token: str
    linkage_key: Key
    card: Card
    authority: str
    client_certificate: str

    @property
    def id(self) -> str:
        """Of all that says who the TTP is."""
        return fingerprint(self.card.id.encode(), self.url.encode(), self.authority.encode())


class Manifest(Record):
    """Opens a fit. Its request follows in `parts` pieces."""

    attribute_set: Name
    parts: int = Field(ge=1)
    sha256: str = Field(pattern=r"^[0-9a-f]{64}$")
    part_bytes: int = Field(limits.PART_BYTES, ge=1, le=limits.PART_BYTES)
    # How long the TTP may hold its answer while the fit is queued or running.
    wait_seconds: float = Field(0, ge=0, le=5)


class AsPriced(Record):
    """The rows as the report shows them, where a fit is one factor of the price, beside an offset or a severity."""

    y: Floats
    v: Floats
    # (1 or levels, rows): the other factors, by which each head is multiplied.
    multipliers: Floats
    premiums: Floats

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        tables = (self.multipliers, self.premiums)
        if not (self.y.shape == self.v.shape and all(x.ndim == 2 and x.shape[1:] == self.v.shape for x in tables)):
            raise ValueError("the arrays disagree")
        if not all((np.abs(x) <= 1e30).all() for x in (self.y, self.v, *tables)) or (self.v <= 0).any():
            raise ValueError("a number is out of range")
        return self


class AuditColumns(Record):
    """What the TTP adds up by group for an audit. Each is a total for one row, and zero where that is held out."""

    # The audited price, with its level evened out over the controls.
    premiums: Floats
    # The claims less their fit, and the price over its fit, each centred within every raw level of the factors.
    claim_residuals: Floats
    price_residuals: Floats
    # How far each residual moves if the row's own mean doubles.
    claim_weights: Floats
    price_weights: Floats
    # (numbers, rows): roughly where each banded number lies within its band. It is no total.
    positions: Floats

    def fits(self, rows: int) -> bool:
        columns = (self.premiums, self.claim_residuals, self.price_residuals, self.claim_weights, self.price_weights)
        in_range = all(column.shape == (rows,) and (np.abs(column) <= 1e30).all() for column in columns)
        in_range &= self.positions.shape[1:] == (rows,) and len(self.positions) <= limits.AUDITED_NUMBERS
        in_range &= bool((np.abs(self.positions) <= 1).all())
        return bool(in_range and (self.claim_weights >= 0).all() and (self.price_weights >= 0).all())


class TerritoryColumns(Record):
    """What the TTP is told of the territory. It has no room for a position or a code."""

    # Its position among the design's coded factors.
    factor: int = Field(ge=0)
    # (populations, levels): the log of each population's share of a level, in whole steps of LOG_SHARE_STEP.
    log_shares: list[list[Annotated[int, Field(ge=-100, le=0)]]] = Field([], max_length=limits.POPULATIONS)
    # Whether the insurer will smooth the territory, for which it needs a `TerritoryMix`.
    is_smoothed: bool = False

    def fits(self, design: Design) -> bool:
        has_factor = self.factor < len(design.sizes)
        return has_factor and all(len(row) == design.sizes[self.factor] for row in self.log_shares)


@dataclass(frozen=True)
class ChargedColumns:
    y: Floats
    v: Floats
    # (levels, rows) and (prices, rows).
    best_estimates: Floats
    premiums: Floats

    @property
    def prices(self) -> list[Floats]:
        return [self.best_estimates, self.premiums]


class FitRequest(Record):
    family: FamilyName
    tweedie_power: float = Field(gt=1, lt=2)
    options: FitOptions
    parity: ParityOptions | None = None
    # Factors that share an encoder, counted through the numbers and then the codes.
    encoder_groups: list[list[int]] = Field([], max_length=16)
    seed: int = Field(ge=0, lt=1 << 63)
    design: Design
    pseudonyms: Octets
    y: Floats
    v: Floats
    held_out: Flags
    # The unaware price, then optionally the premium charged today, both per unit of exposure.
    premiums: Floats
    # m, the flexible unaware price. None where it is the first premium, and from an insurer that fits none.
    flexible: Floats | None = None
    # Whether the first premium is the insurer's own price, to be corrected.
    has_base_price: bool = False
    # How many fits share the release ε, as the parts of a whole premium do, and how many of them are still to go.
    release_sharing: tuple[int, int] = (1, 1)
    as_priced: AsPriced | None = None
    # The delivery has the prices of every this many rows. The insurer needs them only to check its own.
    price_step: int = Field(1, ge=1, le=1 << 40)
    audit: AuditColumns | None = None
    # How many draws of the coefficients' errors the residual estimator returns. Other errors always have DRAWS.
    draws: int = Field(DRAWS, ge=FEWEST_DRAWS, le=DRAWS)
    territory: TerritoryColumns | None = None

    @property
    def unaware(self) -> Floats:
        """The insurer's own price for each row."""
        return np.asarray(self.premiums[0])

    @property
    def is_audited(self) -> bool:
        return self.has_base_price or len((self.as_priced or self).premiums) > 1

    @property
    def fitted(self) -> Flags | slice:
        """Picks the rows that are not held out, without a copy if that is all of them."""
        return ~self.held_out if self.held_out.any() else slice(None)

    @property
    def exposure(self) -> Floats:
        """Of the fitted rows, without any offset. It weights P*."""
        return np.asarray((self.as_priced or self).v[self.fitted])

    def as_charged(self, best_estimates: Floats) -> "ChargedColumns":
        """Return the fitted rows' columns for the figures by group, which include any offset and severity."""
        rows, fitted = self.as_priced or self, self.fitted
        if self.as_priced:
            best_estimates = best_estimates * self.as_priced.multipliers[:, fitted]
        return ChargedColumns(rows.y[fitted], rows.v[fitted], best_estimates, rows.premiums[:, fitted])

    def without_pseudonyms(self) -> "FitRequest":
        """After the join they have done their work, and they are a fifth of the request."""
        return self.model_copy(update={"pseudonyms": self.pseudonyms[:0].copy()})

    @property
    def splits_premium(self) -> bool:
        """Whether the heads are the first premium, split by group."""
        return self.has_base_price or self.options.heads == "boosted"

    @property
    def loss_family(self) -> Family:
        return Family(self.family, self.tweedie_power)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        rows, factors = self.design.rows, len(self.design.numbers) + len(self.design.sizes)
        shapes_agree = (
            self.y.shape == self.v.shape == self.held_out.shape == (rows,)
            and self.pseudonyms.shape == (rows, SIZE)
            and self.premiums.shape in ((1, rows), (2, rows))
            and (self.flexible is None or self.flexible.shape == (rows,))
            and (self.as_priced is None or self.as_priced.premiums.shape in ((1, rows), (2, rows)))
        )
        if not (shapes_agree and rows and factors <= 2 * limits.FACTORS + 128 and self.design.is_sound()):
            raise ValueError("the arrays disagree, or the design is out of range")
        numbers = (self.y, self.v, self.premiums, self.flexible)
        if not all((np.abs(values) <= 1e30).all() for values in numbers if values is not None):
            raise ValueError("a number is not finite")
        if (self.v <= 0).any() or self.loss_family.outside_range(self.y, self.v).any():
            raise ValueError("a response or an exposure is out of range")
        if self.audit and not (self.is_audited and self.audit.fits(rows)):
            raise ValueError("the audit has no price, or its columns are out of range")
        if self.territory and not (self.territory.fits(self.design) and self.options.estimator == "residual"):
            raise ValueError("the territory is no factor of the design, or the estimator cannot use it")
        if not all(0 <= factor < factors for group in self.encoder_groups for factor in group):
            raise ValueError("an encoder group names no factor")
        if not 1 <= self.release_sharing[1] <= self.release_sharing[0] <= 8:
            raise ValueError("the release is shared among too few or too many fits")
        if self.has_base_price and (self.options.estimator != "residual" or (self.unaware <= 0).any()):
            raise ValueError("a base price must be positive, and needs the residual estimator")
        return self


class ReleaseBudget(Record):
    """A private set's budget. Each figure is an ε at δ = 10⁻⁶; such figures add up more slowly than numbers."""

    release_epsilon: float
    spent: float
    # The largest single fit that the rest would pay for.
    left: float
    # For the fit asked about: its cost, or None if that is not covered; what it leaves; and how many such fits are
    # covered.
    fit_epsilon: float | None
    left_after_fit: float
    fits_left: int


class Enquiry(Record):
    release_epsilon: ReleaseEpsilon | None = None
    # Only there to find out how large a body gets through to the TTP.
    padding: Octets | None = None
    # A level that the spec names, so that a mistyped one is found before anything is spent.
    level: str | None = Field(None, max_length=500)


class Terms(Record):
    """What a TTP offers on one attribute set. Asking spends nothing."""

    estimators: list[str]
    # Why no fit can run on the set, if none can.
    refusal: str | None = None
    # One of these two, for a set that exists.
    release: ReleaseBudget | None = None
    fits_left: int | None = None
    # Whether it reads a request's audit columns.
    audits_groups: bool = False
    # Whether it takes a factor of over 5,000 levels, and a request's `draws` and `territory`.
    fits_territories: bool = False
    # Whether the groups are inferred from names.
    from_names: bool = False
    # Whether the set has the level that was asked about.
    has_level: bool | None = None


class Release(Record):
    """What a fit on a private set has cost."""

    # Of the whole, where the parts of a whole premium share it.
    epsilon: float
    shared_by: int
    # Whether an earlier fit paid, and this one got its answer.
    is_repeat: bool


class FitState(Record):
    status: Literal["receiving", "queued", "running", "ready", "failed"]
    error: str | None = None
    error_columns: list[int] = Field(default_factory=list)
    # False if the TTP is at fault, not the request.
    refused: bool = True
    result_parts: int = 0


class Noise(Record):
    keep_probability: float
    epsilon: float | None
    # Set only where the keep probability was estimated.
    identified: bool | None = None
    interval: tuple[float, float] | None = None
    # How far fair prices move at the interval's ends, as shares of the mean price.
    mean_move: float | None = None
    largest_move: float | None = None
    # Whether every level is kept equally often, and otherwise replaced at random. None from an older TTP.
    is_uniform: bool | None = None


class GroupMeans(Record):
    """Corrected for the noise. Columns: exposure share, claims, each head, each premium, parity price."""

    estimate: Floats
    # (draws, levels, columns), from the estimate's sampling distribution.
    draws: Floats
    # Whether a group stands out from the noise. If not, its means are void.
    measurable: list[bool]


class Overlap(Record):
    """Where practically one group only is found. The group is not named."""

    exposure_share: float
    columns: list[int]


class CrossCheck(Record):
    """The other estimator's fair prices against these: root mean square, as shares of the mean price."""

    difference: float
    expected: float

    @property
    def disagrees(self) -> bool:
        return self.difference > max(2.5 * self.expected, 0.01)


class ProxyEffect(Record):
    """By the residual estimator. Mean moves from the unaware to the fair price, as shares of the mean price."""

    size: float
    # What the estimation error alone would give.
    noise: float
    is_clear: bool


class ParityMetrics(Record):
    price: Literal["unaware", "fair", "parity"]
    strength: float | None
    deviance: float
    p_rule: float
    disparate_impact: float
    disparate_mistreatment: float | None
    fairquant: float
    hgr: float


class GroupModel(Record):
    """p(d given x̃), for an audit: the softmax of logits on the design, with these bands of its numbers added."""

    band_edges: list[list[float]]
    # (1 + draws, levels, width): the estimate, and then its errors, drawn together with the heads'.
    logits: Floats


class GroupAudit(Record):
    """Over the people with a record, corrected for the noise. Each array is (1 + draws, levels), the estimate first."""

    exposure: Floats
    premiums: Floats
    claims: Floats
    # The log of a group's expected claims over its fair prices: the attribute's own effect on its claims.
    log_cost_ratios: Floats
    # The log of a group's price at equal factors, up to a constant.
    log_price_ratios: Floats
    # Of a very large book, the totals are over a random part.
    share_of_rows: float


class TerritoryMix(Record):
    """For each level of the territory, what its own mix of groups is expected to cost, over its fair price."""

    ratios: Floats
    # Of the privacy noise in them.
    variances: Floats


class WeightedTotals(Record):
    """Each group's totals in the conventional way, with every person weighted by their inferred probabilities."""

    exposure: list[float]
    premiums: list[float]
    claims: list[float]
    fair_premiums: list[float]


class NameInference(Record):
    """How the groups were inferred, and what a fit would find if the tables fitted the population badly."""

    table: str
    # "surname", "first", or both.
    parts: list[str]
    # (the fit, then each misfit; levels): each group's mean best estimate over the whole book, over the fair price's.
    relative_costs: list[list[float]]
    # The most that a misfit moves the fair prices on average, as a share of the mean price.
    mean_move: float
    # These two need an audit.
    misfit_audits: list[GroupAudit] = []
    weighted: WeightedTotals | None = None


class FitResult(Record):
    levels: list[str]
    heads: Heads
    # P*: the exposure share of each level.
    shares: list[float]
    # Estimation errors, drawn jointly for all coefficients. Neural heads have none.
    coefficient_errors: Floats | None
    share_errors: Floats
    noise: Noise
    matched_percent: int
    groups: GroupMeans
    # For each number and then each coded factor: the share of the attribute's variance it explains.
    proxy_strengths: list[float]
    # (draws, levels): errors of the unaware less the fair price, in each group's mean.
    proxy_effect_errors: Floats | None
    overlap: Overlap
    cross_check: CrossCheck | None
    held_out_deviance: float | None
    parity: Heads | None
    parity_metrics: list[ParityMetrics]
    fit_seconds: float
    warnings: list[str]
    # The rest is absent from a TTP that has no residual estimator.
    estimator: Estimator | None = None
    # For boosted heads and a base price, with (draws, levels, width) errors of its logits.
    split: Split | None = None
    logit_errors: Floats | None = None
    proxy_effect: ProxyEffect | None = None
    # For another estimator: its moves against the residual estimator's.
    residual_check: CrossCheck | None = None
    release: Release | None = None
    # (draws, width): the errors of a GLM that ignores the groups. Linear heads' errors hold these same draws.
    claim_errors: Floats | None = None
    # (draws, levels): the relative errors of each group's mean expected cost, and of its mean fair price.
    cost_errors: Floats | None = None
    fair_errors: Floats | None = None
    group_model: GroupModel | None = None
    # (1 + draws, levels, width), beside boosted heads that are audited or are part of a whole premium: linear heads,
    # and then their errors.
    linear_heads: Floats | None = None
    # For a request with audit columns. With an estimated keep probability, one follows for each end of its range.
    group_audits: list[GroupAudit] = []
    # An earlier release's Bernoulli deviance is wrong where an exposure is under 1.
    scores_short_exposures: bool = False
    territory_mix: TerritoryMix | None = None
    names: NameInference | None = None
    # Whether people were invited to report their own value.
    is_self_reported: bool = False


class Prices(Record):
    """μ(X̃, d) and h*(X̃), row by row."""

    best_estimates: Floats
    fair: Floats


class Delivery(Record):
    result: FitResult
    prices: Prices

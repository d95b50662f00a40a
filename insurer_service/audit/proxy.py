"""The proxy effect: the part of a charged price c that follows the vulnerability t.

The vulnerability t = Σ p_d μ_d − h is what an unaware price adds to the fair price h. With each price over its mean,

    c = a + b · h + γ₁ t₁ + γ₂ t₂

where t₁ is the main effects of t, and t₂ its interactions. The effect is the root mean square of γ₁ t₁ + γ₂ t₂.

The fitted fair price is shrunk, so it cannot be h here. The claims less the vulnerability, y − t, are h without bias
but with much noise. So the model is solved by instrumental variables: its residual must be uncorrelated with the
fitted fair price, and with the two parts of the proxy term, log(unaware / fair).

Read `ProxyEffect._parts`, `_amounts`, `_adjusted_amounts` and `interval`, in that order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.prices import AuditedPrice, Prices
from insurer_service.audit.proxy_segments import by_segment
from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from shared.design.design import Design
from shared.records import Floats

# Where the fair price explains more of the vulnerability's variance than this, the two cannot be told apart.
_COLLINEAR = 0.9
# The fair price must follow the claims by this many standard errors for b to be estimated.
_STRONG_INSTRUMENT = 4
# A price that follows the proxy more than this many times as strongly as the claims do has a commercial loading.
_LARGEST_GAMMA = 3.0
_DRAWS_FOR_NOISE = 100
_TINY = 1e-24

# The instruments are the fitted fair price, and then the proxy term's two parts.
_FAIR_PRICE = 0
_PROXY_TERM = slice(1, None)


class _MainEffects(NamedTuple):
    of_proxy_term: Floats
    # t₁, which is what those add to the fair price.
    of_vulnerability: Floats


@dataclass(frozen=True)
class _Parts:
    """The vulnerability in two parts. Each array has the main effects first, and then the interactions."""

    # (2, rows): t₁ and t₂, each scaled to a root mean square of 1.
    standardised: Floats
    # Their root mean squares before that.
    sizes: Floats
    # (2, rows): the proxy term's parts. Unlike t, they hold no fitted price, and so none of a row's own claims.
    instruments: Floats
    # Whether t₁ is so like the fair price that b cannot be estimated.
    is_collinear: bool


@dataclass(frozen=True)
class ProxyEffect:
    """Estimates the proxy effect in an audited price."""

    audited: AuditedPrice
    # The share of premium that is a flat fee. It fixes b where the data cannot.
    fee: float

    @property
    def _is_additive(self) -> bool:
        return self.audited.priced.plan.spec.loss_family.link == "identity"

    @property
    def _design(self) -> Design:
        return self.audited.priced.fit_inputs[0].design

    def _proxy_term(self, prices: Prices) -> Floats:
        """Return log(unaware / fair), or t itself under the identity link, as (1 + draws, rows)."""
        return prices.vulnerability if self._is_additive else np.log(prices.mixture / prices.drawn.fair)

    def _main_effects(self, term: Floats) -> _MainEffects:
        """Fit the proxy term on the rating factors by least squares."""
        all_rows = self.audited.on_all
        if self._is_additive:
            main_term = LeastSquares.of(self._design, all_rows.weights).fitted(term)
            return _MainEffects(main_term, main_term)
        fair = all_rows.drawn.fair[ESTIMATE]
        main_term = LeastSquares.of(self._design, all_rows.weights * fair).fitted(term)
        return _MainEffects(main_term, all_rows.relative(fair * np.exp(main_term)) - all_rows.fair[ESTIMATE])

    @cached_property
    def _noise_in_interactions(self) -> float:
        """The mean square that estimation errors alone would give t₂. Noisy slopes of δ look like interactions."""
        design = self._design.take(self.audited.rows)
        terms = self._proxy_term(self.audited.on_sample)
        fit = LeastSquares.of(design, np.ones(design.rows))
        freedom = design.rows - fit.leverages(np.arange(design.rows)).sum()
        squares = []
        for draw in terms[EACH_DRAW][:_DRAWS_FOR_NOISE]:
            beyond_main_effects = fit.centred(draw - terms[ESTIMATE])
            squares.append(np.sum(beyond_main_effects**2))
        return float(np.mean(squares) / max(freedom, 1))

    @cached_property
    def _parts(self) -> _Parts:
        """t₁ and t₂ with their instruments. t₂ is made uncorrelated with the fair price and with t₁."""
        all_rows = self.audited.on_all
        fair = all_rows.fair[ESTIMATE]
        term = self._proxy_term(all_rows)[ESTIMATE]
        main_term, main = self._main_effects(term)

        def orthogonal(values: Floats, to: Floats) -> Floats:
            slope = all_rows.mean_product(values, to) / (all_rows.mean_product(to, to) + _TINY)
            return np.asarray(values - slope * to)

        main_beyond_fair = orthogonal(main, to=fair)
        interactions = orthogonal(all_rows.vulnerability[ESTIMATE] - main, to=fair)
        interactions = orthogonal(interactions, to=main_beyond_fair)
        parts = np.array([main, interactions])
        sizes = np.sqrt(all_rows.mean_product(parts, parts) + _TINY)

        instruments = np.array([main_term, term - main_term])
        instruments -= (instruments @ all_rows.weights)[:, None]
        instruments /= np.sqrt(all_rows.mean_product(instruments, instruments) + _TINY)[:, None]

        main_size, _ = sizes
        is_collinear = all_rows.mean_product(main_beyond_fair, main_beyond_fair) < (1 - _COLLINEAR) * main_size**2
        return _Parts(parts / sizes[:, None], sizes, instruments, bool(is_collinear))

    def _claims_noise(self, instruments: Floats, draws: int) -> Floats:
        """Draw errors of the claims' covariance with each instrument, clustered by person, as (draws, instruments)."""
        all_rows, book = self.audited.on_all, self.audited.priced.book
        residuals = all_rows.weights * (all_rows.claims - all_rows.relative(all_rows.mixture[ESTIMATE]))
        by_person = np.array([np.bincount(book.person, instrument * residuals) for instrument in instruments])
        covariance = by_person @ by_person.T
        generator = np.random.default_rng([book.spec.seed, int.from_bytes(b"proxy")])
        return generator.multivariate_normal(np.zeros(len(covariance)), covariance, draws, check_valid="ignore")

    def _overfitting_covariance(self) -> float:
        """Return the fitted price's covariance with its rows' noise, which is the variance of the price's error."""
        book = self.audited.priced.book
        unaware = self.audited.on_sample.drawn.unaware
        relative = unaware / unaware[ESTIMATE].mean()
        error_variance = relative[EACH_DRAW].var(axis=0).mean()
        # Only the fitted rows' noise is in the price.
        return float(error_variance * book.v[book.fitted].sum() / book.v.sum())

    def _fair_cost_moments(self, instruments: Floats) -> Floats:
        """Return each instrument's covariance with y − t, as (1 + draws, instruments)."""
        all_rows, sample = self.audited.on_all, self.audited.on_sample
        estimate = all_rows.mean_product(instruments, all_rows.claims - all_rows.vulnerability[ESTIMATE])
        estimate[_FAIR_PRICE] -= self._overfitting_covariance()

        weighted_instruments = instruments[:, self.audited.rows] * sample.weights
        errors = (sample.vulnerability[ESTIMATE] - sample.vulnerability) @ weighted_instruments.T
        claims_noise = self._claims_noise(instruments, draws=len(errors) - 1)
        errors[EACH_DRAW] += claims_noise - errors[EACH_DRAW].mean(axis=0)
        return np.asarray(estimate + errors)

    @cached_property
    def _amounts(self) -> Floats:
        """The root mean squares of γ₁ t₁ and of γ₂ t₂, each with the sign of its γ, as (1 + draws, 2).

        They solve Cov(z, c) = b · Cov(z, y − t) + γ₁ Cov(z, t₁) + γ₂ Cov(z, t₂) for the three instruments z.
        """
        all_rows, parts = self.audited.on_all, self._parts
        instruments = np.vstack([all_rows.fair[ESTIMATE], parts.instruments])
        with_price = all_rows.mean_product(instruments, all_rows.price)
        with_cost = self._fair_cost_moments(instruments)
        with_parts = (instruments * all_rows.weights) @ parts.standardised.T
        inverse = np.linalg.pinv(with_parts[_PROXY_TERM], rtol=1e-6)

        # This mix of the instruments is uncorrelated with t₁ and t₂, so it tells b alone.
        mix = np.append(1, -with_parts[_FAIR_PRICE] @ inverse)
        first_stage = with_cost @ mix
        is_strong = first_stage[ESTIMATE] > _STRONG_INSTRUMENT * first_stage[EACH_DRAW].std()
        if is_strong and not parts.is_collinear:
            slope = with_price @ mix / first_stage
        else:
            slope = np.full(len(first_stage), 1 - self.fee)

        unexplained = with_price[_PROXY_TERM] - slope[:, None] * with_cost[:, _PROXY_TERM]
        return np.asarray(unexplained @ inverse.T)

    @cached_property
    def _adjusted_amounts(self) -> Floats:
        """The amounts, with the bias of a noisy t₂ taken off, and each γ at most 3.

        Noise in t is also noise in y − t, so along the noise a fair price seems to follow t.
        """
        sample = self.audited.on_sample
        main_size, interaction_size = self._parts.sizes
        noise = min(self._noise_in_interactions, interaction_size**2)
        amounts = self._amounts - np.array([0, noise / interaction_size])
        true_sizes = np.array([main_size, np.sqrt(interaction_size**2 - noise)])

        # Each draw has its own size of the vulnerability. Where the claims leave its sign open, that turns too.
        projections = sample.mean_product(sample.vulnerability, sample.vulnerability[ESTIMATE])
        scales = (projections / (projections[ESTIMATE] + _TINY))[:, None]
        largest = _LARGEST_GAMMA * true_sizes * np.abs(scales)
        return np.asarray(np.minimum(np.sign(scales) * amounts, largest))

    def interval(self) -> Interval | None:
        """Return the size of γ₁ t₁ + γ₂ t₂ with its 95% interval. A part with a negative γ counts as none."""
        amounts = self._adjusted_amounts
        if not np.isfinite(amounts).all():
            return None
        estimate, draws = amounts[ESTIMATE], amounts[EACH_DRAW]
        counted = np.maximum(estimate, 0)
        size = float(np.linalg.norm(counted))
        # By the delta method, the size's error is the amounts' error along their own direction.
        margin = Z * float((draws @ counted).std()) / max(size, 1e-300)
        # Where the vulnerability's sign is open, the draws are far from normal.
        normal_highs = estimate + Z * draws.std(axis=0)
        part_highs = np.maximum(normal_highs, np.quantile(draws, 0.975, axis=0))
        high = max(size + margin, *part_highs.tolist())
        return {"estimate": size, "low": max(size - margin, 0), "high": high}

    def _errors_in_shape(self) -> Floats:
        """Return the errors of t on the sample, less their part along t itself, which the amounts already have."""
        sample = self.audited.on_sample
        estimate = sample.vulnerability[ESTIMATE]
        errors = sample.vulnerability - estimate
        slopes = sample.mean_product(errors, estimate) / (sample.mean_product(estimate, estimate) + _TINY)
        errors -= slopes[:, None] * estimate
        return np.asarray(errors)

    def carriers(self) -> dict[str, list[dict[str, Any]]]:
        """Return the size of γ₁ t₁ + γ₂ t₂ along each factor, and the segments where it is highest and lowest."""
        parts = self._parts
        # A negative estimate moves up to zero, and its draws move with it.
        amounts = self._adjusted_amounts - np.minimum(self._adjusted_amounts[ESTIMATE], 0)
        overall_gamma = np.linalg.norm(amounts[ESTIMATE]) / np.linalg.norm(parts.sizes)
        on_all = amounts[ESTIMATE] @ parts.standardised
        on_sample = amounts @ parts.standardised[:, self.audited.rows] + overall_gamma * self._errors_in_shape()
        return by_segment(self.audited, on_all, on_sample)

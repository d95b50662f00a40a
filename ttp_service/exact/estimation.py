"""One estimate of the heads and P*, by an estimator that reads S row by row."""

from dataclasses import dataclass, replace

import numpy as np

from shared.caching import cached_property
from shared.heads.heads import Heads
from shared.options import FitOptions
from shared.parallel.blocks import Backend, on_threads
from shared.records import Flags, Floats
from shared.solver.scoring import Optimum
from ttp_service.exact.estimators.classifier import Classifier, fit_classifier
from ttp_service.exact.estimators.corrected_risk import CorrectedFit, fit_corrected_risk
from ttp_service.exact.estimators.posterior_mean import fit_posterior_mean
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.estimators.shares import estimate_shares
from ttp_service.exact.estimators.uncertainty import corrected_risk_covariance, posterior_mean_covariance
from ttp_service.noise.channel import Channel
from ttp_service.results.released import draw_errors


@dataclass(frozen=True)
class Estimation:
    """Each part is computed when first asked for."""

    sample: Sample
    channel: Channel
    options: FitOptions
    tied: Flags | None = None
    # Only the multi-task variant (21) reads these two.
    unaware: Floats | None = None
    seed: int = 0
    backend: Backend = on_threads
    # For P*, where an offset has gone into the sample's.
    exposure: Floats | None = None

    @cached_property
    def classifier(self) -> Classifier:
        return fit_classifier(self.sample, self.channel, self.backend)

    @cached_property
    def _linear(self) -> Optimum | CorrectedFit:
        sample, channel, penalty = self.sample, self.channel, self.options.penalty
        if self.options.estimator == "corrected-risk":
            return fit_corrected_risk(sample, channel, penalty=penalty or 0, backend=self.backend)
        prior = self.classifier.probabilities
        return fit_posterior_mean(sample, channel, prior, tied=self.tied, pooling=penalty, backend=self.backend)

    @cached_property
    def heads(self) -> Heads:
        """Boosted heads never come here, since only the residual estimator has them."""
        if not self.options.is_neural:
            return Heads.linear(self.sample.family.link, self._linear.coefficients)
        from ttp_service.exact.estimators.neural_heads import fit_neural_heads

        unaware = self.sample.y / self.sample.v if self.unaware is None else self.unaware
        return fit_neural_heads(
            self.sample, self.channel, self.classifier.probabilities, unaware, self.options, self.seed
        )

    @cached_property
    def shares(self) -> Floats:
        prior = None if self.sample.matched.all() else self.classifier.probabilities
        return estimate_shares(
            self.sample if self.exposure is None else replace(self.sample, v=self.exposure), self.channel, prior
        )

    @cached_property
    def cell_prices(self) -> Floats:
        return self.heads.prices(self.sample.cells)

    def coefficient_errors(self, generator: np.random.Generator) -> Floats | None:
        """(draws, levels, width)."""
        if self.options.heads != "linear":
            return None
        if isinstance(self._linear, CorrectedFit):
            covariance = corrected_risk_covariance(self.sample, self.channel, self._linear)
        else:
            covariance = posterior_mean_covariance(self.sample, self.channel, self.classifier, self._linear)
        return draw_errors(covariance, generator).reshape(-1, *self._linear.coefficients.shape)

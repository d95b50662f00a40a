"""p(d given x̃): a penalised softmax, seen only through the channel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shared.design.bands import with_bands
from shared.design.design import Design
from shared.parallel.blocks import Backend, Block, Summation, Terms, on_threads, split
from shared.records import Floats
from shared.solver.scoring import Evaluation, Optimum, Ridge, minimise
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel
from ttp_service.residual.membership import membership_ridges
from ttp_service.sums.softmax import contrasts, softmax


def _terms(block: Block, noise: Floats, coefficients: Floats, curvature: bool) -> Terms:
    (counts,) = block.data
    prior = softmax(block.matrix.times(coefficients))
    reported = noise @ prior
    basis = contrasts(len(noise))
    # slope[s, a] = dP(S = s)/d(score a), from dP(S = s)/d(logit d) = p_d (Q[s, d] − P(S = s)).
    slope = (noise[:, None, :] * basis) @ prior - reported[:, None] * (basis @ prior)
    relative = slope / reported[:, None]
    terms = (-np.vdot(counts, np.log(reported)), block.matrix.totals(-np.einsum("sn,san->an", counts, relative)))
    return (*terms, block.matrix.joint_gram(relative * counts.sum(axis=0), slope)) if curvature else terms


def fit_softmax(summation: Summation, channel: Channel, start: Floats, ridges: Sequence[Ridge]) -> Optimum:
    return minimise(lambda *where: Evaluation(*summation(_terms, channel.matrix, *where)), start, ridges)


@dataclass(frozen=True)
class Classifier:
    # The sample's cells, with more factors after the sample's own.
    design: Design
    optimum: Optimum
    probabilities: Floats


def fit_classifier(sample: Sample, channel: Channel, backend: Backend = on_threads) -> Classifier:
    design = with_bands(sample.cells)
    ridges = membership_ridges(design, len(sample.design.sizes), sample.levels)
    summation = backend(split(design, sample.report_counts))
    optimum = fit_softmax(summation, channel, np.zeros((sample.levels - 1, design.width)), ridges)
    return Classifier(design, optimum, softmax(design.scores(optimum.coefficients)))

"""Multi-output and multi-task networks, trained from S alone.

Equation numbers are those of Lindholm, Richman, Tsanakas and Wüthrich, "A multi-task network approach
for calculating discrimination-free insurance prices". The indicator 1{D = d} of (13) and (20) becomes
the posterior r, inside the mean, so with no noise the losses are the paper's.
"""

import numpy as np
import torch
from torch import Tensor

from shared.heads.heads import Heads
from shared.heads.training import Ensemble, Folds, ScaledLoss, one_hot, tensor, train
from shared.options import FitOptions
from shared.records import Floats, Indices
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import MISSING, Channel


def fit_neural_heads(
    sample: Sample, channel: Channel, prior: Floats, unaware: Floats, options: FitOptions, seed: int
) -> Heads:
    """`prior` is p(d given x̃) by cell; the multi-task network learns its own in place of it."""
    cell, report, position = sample.split_by_report()
    scaled = ScaledLoss(sample.family, sample.y, sample.v)
    y, v = scaled.scaled(sample.y, sample.v)
    target = y if options.unaware_target == "response" else v * unaware / scaled.price_unit
    folds = Folds(position, sample.person, [y, v, np.ones(len(y)), target], options.networks, seed)
    likelihood, known = tensor(channel.likelihood(report).T), tensor((report != MISSING).astype(float))
    fixed_posterior = tensor(channel.posterior(prior[:, cell], report).T)
    widths = [*options.hidden, sample.levels]
    prices = Ensemble(sample.cells, widths, options.networks, "relu", seed)
    classifier = Ensemble(sample.cells, widths, options.networks, "relu", seed + 1)

    def multi_output(rows: Indices, totals: Tensor) -> Tensor:
        heads = scaled.mean(prices(one_hot(sample.cells, cell[rows])))
        return scaled(totals[0], totals[1], (fixed_posterior[rows] * heads).sum(-1)).double().sum(-1)

    def multi_task(rows: Indices, totals: Tensor) -> Tensor:
        claims, exposure, policies, unaware_claims = totals
        inputs = one_hot(sample.cells, cell[rows])
        heads, groups = scaled.mean(prices(inputs)), classifier(inputs).clamp(-15, 15).softmax(-1)
        joint = groups * likelihood[rows]
        reported = joint.sum(-1)
        # Claims must not steer the posterior, or overdispersion would pass for a hidden group.
        posterior = (joint / reported[..., None]).detach()
        by_group = scaled(claims, exposure, (posterior * heads).sum(-1)) * known[rows]
        overall = scaled(unaware_claims, exposure, (groups * heads).sum(-1))
        # The paper adds deviances to a cross-entropy, and a deviance is twice this loss.
        return torch.sum((by_group + overall - policies * torch.log(reported) / 2).double(), -1)

    if options.heads == "multi-task":
        train([prices, classifier], multi_task, folds, seed)
    else:
        train([prices], multi_output, folds, seed)
    members = [prices.export(member, scaled.scale, scaled.offset) for member in range(options.networks)]
    return Heads(link=sample.family.link, members=members)

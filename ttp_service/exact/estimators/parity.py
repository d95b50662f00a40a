"""A price that is independent of the attribute, by penalty. This is another aim than the fair price.

Through an invertible channel, a price independent of S is independent of D. Dependence measured on S
is attenuated, so every penalty here is corrected to the scale of D, and λ means the same at any noise.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from shared.design.design import Design
from shared.heads.heads import Heads
from shared.heads.training import Ensemble, ScaledLoss, batches, one_hot, tensor
from shared.options import ParityOptions
from shared.records import Floats
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.statistics.parity_metrics import claim_strata
from ttp_service.noise.channel import Channel

_ENCODER, _REST, _TOP = 8, 16, 12
_BATCH = 4096
_STEPS = 600
# A standard normal prior on each weight. A much firmer one flattens the price on a small book.
_WEIGHT_DECAY = 1.0


class _Pricer(Ensemble):
    """Each group of factors passes through its own encoder to one score; the rest join in directly."""

    def __init__(self, design: Design, groups: Sequence[Sequence[int]], members: int, seed: int) -> None:
        encoders = len(groups) * _ENCODER
        super().__init__(design, [encoders + _REST, len(groups) + _TOP, _TOP, 1], members, "tanh", seed)
        columns = [*design.number_columns[:, None], *design.level_columns]
        first, second = (
            torch.zeros(design.width, encoders + _REST),
            torch.zeros(1 + encoders + _REST, len(groups) + _TOP),
        )
        first[0] = second[0] = first[:, encoders:] = second[1 + encoders :, len(groups) :] = 1
        for index, group in enumerate(groups):
            start = index * _ENCODER
            second[1 + start : 1 + start + _ENCODER, index] = 1
            for factor in group:
                first[columns[factor], start : start + _ENCODER] = 1
                first[columns[factor], encoders:] = 0
        self._masks = [first, second]
        self._in_encoder = [torch.arange(encoders + _REST) < encoders, torch.arange(len(groups) + _TOP) < len(groups)]
        self._frozen: list[Tensor] = []
        # Members start alike, so that they differ by λ alone.
        with torch.no_grad():
            for parameter in self.parameters():
                parameter.copy_(parameter[:1].clone())

    def freeze_encoders(self) -> None:
        self._frozen = [layer.detach().clone() for layer in self.layers()[:2]]

    def layers(self) -> list[Tensor]:
        layers = super().layers()
        for index, mask in enumerate(self._masks):
            layers[index] = layers[index] * mask
        for index, frozen in enumerate(self._frozen):
            layers[index] = torch.where(self._in_encoder[index], frozen, layers[index])
        return layers


class _Penalty:
    """Dependence of the price on D within each stratum, as about a squared correlation."""

    def __init__(
        self, sample: Sample, channel: Channel, shares: Floats, options: ParityOptions, members: int, seed: int
    ):
        self._kind = options.penalty
        strata = claim_strata(sample) if options.objective == "equalized-odds" else np.zeros(len(sample.y), int)
        self._strata = tensor(np.eye(int(strata.max()) + 1)[strata] * sample.matched[:, None])
        self._weights = tensor(channel.weights(sample.reported).T)
        self._likelihood = tensor(channel.likelihood(sample.reported).T)
        self._shares = tensor(np.maximum(shares, 0.01))
        self._attenuation = float(np.abs(np.linalg.eigvals(channel.matrix)).min() ** 2)
        outputs = self._strata.shape[1] * (sample.levels if self._kind == "adversary" else 1)
        generator = torch.Generator().manual_seed(seed)
        shapes = [(members, 1, 8), (members, 1, 8), (members, 8, outputs), (members, 1, outputs)]
        self.adversary = [torch.randn(shape, generator=generator).requires_grad_() for shape in shapes]
        with torch.no_grad():
            self.adversary[2].mul_(0.05)
            self.adversary[3].zero_()

    def __call__(self, prices: Tensor, rows: Tensor) -> Tensor:
        """(members, batch) to (members,). The adversary raises what the pricer lowers."""
        strata = self._strata[rows]
        sizes = strata.sum(0).clamp(min=1)
        standard = ((prices - prices.mean(1, keepdim=True)) / (prices.std(1, keepdim=True) + 1e-6))[..., None]
        slope, bias, readout, offset = self.adversary
        seen = standard if self._kind == "correlation" else torch.tanh(standard * slope + bias) @ readout + offset
        if self._kind == "adversary":
            logits = seen.unflatten(-1, (len(sizes), -1)) + self._shares.log()
            fit = (logits.softmax(-1) * self._likelihood[rows, None]).sum(-1).clamp(min=1e-9).log()
            return torch.as_tensor(2 * (fit * strata).sum((1, 2)) / sizes.sum() / self._attenuation)
        centred = (seen - (seen * strata).sum(1, keepdim=True) / sizes) * strata
        covariance = centred.transpose(1, 2) @ self._weights[rows] / sizes[:, None]
        explained = (covariance**2 / self._shares).sum(-1) / ((centred**2).sum(1) / sizes + 1e-9)
        return torch.matmul(explained, sizes / sizes.sum())


def fit_parity(
    sample: Sample,
    channel: Channel,
    shares: Floats,
    options: ParityOptions,
    groups: Sequence[Sequence[int]],
    strengths: Sequence[float],
    seed: int,
) -> list[Heads]:
    """One price for each strength λ."""
    scaled = ScaledLoss(sample.family, sample.y, sample.v)
    y, v = map(tensor, scaled.scaled(sample.y, sample.v))
    pricer = _Pricer(sample.design, groups, len(strengths), seed)
    penalty = _Penalty(sample, channel, shares, options, len(strengths), seed)
    stream = batches(len(y), _BATCH, seed)

    def run(strength: Tensor | None, steps: int) -> None:
        optimiser = torch.optim.Adam(pricer.parameters(), 0.01, fused=True)
        rival = torch.optim.Adam(penalty.adversary, 0.03, maximize=True, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for _ in range(steps):
            chosen = next(stream)
            rows = torch.from_numpy(chosen)
            prices = scaled.mean(pricer(one_hot(sample.design, chosen))[..., 0])
            # A ridge stands in for early stopping, which would halt the game at an arbitrary point.
            ridge = torch.stack([(layer[:, 1:] ** 2).sum() for layer in pricer.layers()]).sum()
            loss = scaled(y[rows], v[rows], prices).mean(1).sum() + _WEIGHT_DECAY * ridge / (2 * len(y))
            if strength is not None:
                if options.penalty != "correlation":
                    rival.zero_grad()
                    penalty(prices.detach(), rows).sum().backward()
                    rival.step()
                loss = loss + strength @ penalty(prices, rows)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()

    run(None, _STEPS // 2)
    if options.structure == "two-step":
        pricer.freeze_encoders()
    run(torch.tensor(list(strengths), dtype=torch.float32), _STEPS)
    networks = (pricer.export(member, scaled.scale, scaled.offset) for member in range(len(strengths)))
    return [Heads(link=sample.family.link, members=[network]) for network in networks]

"""Attentive neural processes (Kim and others, 2019), and their recurrent form (Qin and others, 2019).

The context is the window's past samples, and the queries are the times of its future ones.
"""

import torch
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence

from robofot.errors import SettingError
from robofot.forecast.networks import Network, Scaling, mlp

_DRAWS = 8
_LEAST_DEVIATION = 0.05
_NARROWING = 0.85  # of the training


class _Recurrent(nn.Module):
    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, batch_first=True)

    def forward(self, points: Tensor) -> Tensor:
        return self.lstm(points)[0]


class NeuralProcess(Network):
    noise: Tensor
    times: Tensor

    def __init__(self, scaling: Scaling, hidden: int, latent: int, heads: int, recurrent: bool) -> None:
        super().__init__(scaling)
        if hidden % heads:
            raise SettingError(f"hidden={hidden} must be a multiple of heads={heads}.")
        future, joints = scaling.unit.shape
        phase = torch.linspace(0, torch.pi, scaling.past + future)[:, None] * torch.arange(1, 5)
        self.register_buffer("times", torch.cat([phase.sin(), phase.cos()], dim=1), persistent=False)
        # Fixed draws, in opposite pairs, make a prediction depend on its window alone.
        draws = torch.randn(_DRAWS // 2, 1, latent)
        self.register_buffer("noise", torch.cat([draws, -draws]))
        inputs = scaling.inputs + self.times.shape[1]
        self.encoder = _Recurrent(inputs, hidden) if recurrent else mlp(inputs, hidden, hidden)
        self.heads = heads
        self.keys, self.queries = (mlp(self.times.shape[1], hidden, hidden) for _ in range(2))
        self.latent_encoder = mlp(inputs, hidden // 2, hidden // 2)
        self.latent_head = mlp(hidden // 2, hidden // 2, 2 * latent)
        self.decoder = mlp(2 * hidden + latent + self.times.shape[1], 2 * hidden, hidden, 2 * joints)

    def _points(self, samples: Tensor) -> Tensor:
        times = self.times[: samples.shape[1]].expand(len(samples), -1, -1)
        return torch.cat([self.scaling.features(samples), times], dim=2)

    def _latent(self, encoded: Tensor) -> Normal:
        mean, raw = self.latent_head(encoded.mean(dim=1)).chunk(2, dim=1)
        return Normal(mean, 0.1 + 0.9 * raw.sigmoid(), validate_args=False)

    def _attended(self, context: Tensor) -> Tensor:
        """The deterministic path: each future time's reading of the context, beside its last point."""
        past, values = self.scaling.past, self.encoder(context)
        # Multi-head cross-attention. All windows share their times, so its weights are computed once.
        keys = self.keys(self.times[:past]).unflatten(1, (self.heads, -1))
        queries = self.queries(self.times[past:]).unflatten(1, (self.heads, -1))
        weights = (torch.einsum("fhc,phc->hfp", queries, keys) / keys.shape[2] ** 0.5).softmax(dim=2)
        read = torch.einsum("hfp,nphc->nfhc", weights, values.unflatten(2, (self.heads, -1))).flatten(2)
        times = self.times[past:].expand(len(context), -1, -1)
        return torch.cat([read, values[:, -1:].expand_as(read), times], dim=2)

    def _decode(self, attended: Tensor, latent: Tensor, least: float = _LEAST_DEVIATION) -> tuple[Tensor, Tensor]:
        inputs = torch.cat([attended, latent[:, None].expand(-1, attended.shape[1], -1)], dim=2)
        mean, raw = self.decoder(inputs).chunk(2, dim=2)
        return mean, least + nn.functional.softplus(raw)

    def loss(self, windows: Tensor, done: float = 1.0) -> Tensor:
        """Minus the evidence lower bound, for each predicted value."""
        past, points = self.scaling.past, self._points(windows)
        encoded = self.latent_encoder(points)
        prior, posterior = self._latent(encoded[:, :past]), self._latent(encoded)
        # The least deviation starts wide; otherwise hard windows are explained as noise and never learnt.
        least = _LEAST_DEVIATION + max(1 - done / _NARROWING, 0)
        decoded = self._decode(self._attended(points[:, :past]), posterior.rsample(), least)
        likelihood = Normal(*decoded, validate_args=False)
        truth = (windows[:, past:] - self.scaling.origin(windows[:, :past])) / self.scaling.unit
        return (kl_divergence(posterior, prior).sum() - likelihood.log_prob(truth).sum()) / truth.numel()

    def distribution(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """The predictive mean and standard deviation in radians, over the latent variable too."""
        context = self._points(past)
        prior, attended = self._latent(self.latent_encoder(context)), self._attended(context)
        decoded = [self._decode(attended, latent) for latent in prior.loc + prior.scale * self.noise]
        means, deviations = map(torch.stack, zip(*decoded, strict=True))
        variance = means.var(dim=0, correction=0) + deviations.square().mean(dim=0)
        return self.scaling.origin(past) + means.mean(dim=0) * self.scaling.unit, variance.sqrt() * self.scaling.unit

    def forward(self, past: Tensor) -> Tensor:
        return self.distribution(past)[0]

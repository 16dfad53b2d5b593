"""Attentive neural processes (Kim and others, 2019), and their recurrent form (Qin and others, 2019).

The context is the window's past samples, and the queries are its future ones.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor, nn

from robofot.data.trajectory import Array
from robofot.errors import SettingError
from robofot.forecast.networks import Network, Scaling, mlp, run_layers

_COVERAGE = 0.9
INTERVAL_SIGMAS = NormalDist().inv_cdf((1 + _COVERAGE) / 2)  # half the width of that interval
_MIN_DEVIATION = 0.05  # of an output's size
_ANNEALING = 0.85  # of the training, over which the floor on the deviation falls to that
_DRAWS = 8  # of the latent variable, for a prediction
_TIME_FEATURES = 8
_TIMES_PER_STEP = 3  # neighbouring future times teach much the same, so a step looks at some only


class NeuralProcess(Network):
    """The latent path, the decoder and the ELBO. A subclass says what a point is and how points attend."""

    noise: Tensor
    times: Tensor
    # From calibration: a variance to add, and a factor of at most 1 on the deviation.
    added_variance: Tensor
    shrinkage: Tensor

    def __init__(self, scaling: Scaling, hidden: int, latent: int, heads: int, point_size: int) -> None:
        super().__init__(scaling)
        if hidden % heads:
            raise SettingError(f"hidden={hidden} must be a multiple of heads={heads}.")
        future, joints = scaling.unit.shape
        phase = torch.linspace(0, torch.pi, scaling.past + future)[:, None] * torch.arange(1, _TIME_FEATURES // 2 + 1)
        self.register_buffer("times", torch.cat([phase.sin(), phase.cos()], dim=1), persistent=False)
        # Fixed antithetic draws make a prediction depend on its window alone.
        draws = torch.randn(_DRAWS // 2, 1, latent)
        self.register_buffer("noise", torch.cat([draws, -draws]))
        self.register_buffer("added_variance", torch.tensor(0.0))
        self.register_buffer("shrinkage", torch.tensor(1.0))
        self.heads = heads
        self.latent_encoder = mlp(point_size, hidden // 2, hidden // 2)
        self.latent_head = mlp(hidden // 2, hidden // 2, 2 * latent)
        self.decoder = mlp(2 * hidden + latent + _TIME_FEATURES, 2 * hidden, hidden, 2 * joints)

    def _read(
        self, samples: Tensor, ahead: slice, mixed_precision: bool = False
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The points of the past `samples` and of any future ones, and in two parts what the future times `ahead` read
        of the past: each (n, times, hidden), or (n, 1, hidden) if it is the same for all."""
        raise NotImplementedError

    def _timed(self, values: Tensor) -> Tensor:
        return torch.cat([values, self.times[: values.shape[1]].expand(values.shape[0], -1, -1)], dim=2)

    def _latent(self, encoded: Tensor) -> tuple[Tensor, Tensor]:
        """Its mean and deviation. The encoder's last layer is linear, so it can follow the mean over the points."""
        mean, raw = self.latent_head(self.latent_encoder[2](encoded)).chunk(2, dim=-1)
        return mean, 0.1 + 0.9 * raw.sigmoid()

    def _encoded(self, points: Tensor) -> Tensor:
        """The mean over the points of the latent encoder's hidden layer."""
        return nn.functional.silu(self.latent_encoder[0](points)).mean(dim=1)

    def _decode(
        self, read: Sequence[Tensor], ahead: slice, latents: Sequence[Tensor], floor: float = _MIN_DEVIATION
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """A mean and a deviation for each latent. The first layer takes its inputs apart, since most repeat."""
        first, *others = self.decoder
        assert isinstance(first, nn.Linear)
        parts = (*read, self.times[self.scaling.past :][ahead])
        *weights, on_latent = first.weight.split([part.shape[-1] for part in (*parts, latents[0])], dim=1)
        terms = list(map(nn.functional.linear, parts, weights))
        common = terms[0] + terms[1] + (terms[2] + first.bias)
        for latent in latents:
            values = common + nn.functional.linear(latent, on_latent)[:, None]
            for layer in others:
                values = layer(values)
            mean, raw = values.chunk(2, dim=2)
            yield mean, floor + nn.functional.softplus(raw)

    def loss(self, windows: Tensor, done: float = 1.0) -> Tensor:
        """Minus the evidence lower bound, for each predicted value."""
        past, future = self.scaling.past, len(self.scaling.unit)
        stride = max(future // _TIMES_PER_STEP, 1)
        ahead = slice(int(torch.randint(stride, ())), None, stride)
        points, *read = self._read(windows, ahead, mixed_precision=True)
        of_past, of_future = map(self._encoded, points)
        of_all = torch.lerp(of_past, of_future, future / (past + future))
        means, spreads = self._latent(torch.stack([of_past, of_all]))
        (prior, mean), (prior_spread, spread) = means.unbind(), spreads.unbind()
        divergence = ((spread.square() + (mean - prior).square()) / prior_spread.square() - 1) / 2
        divergence = divergence - (spread / prior_spread).log()
        # The floor starts high; otherwise hard windows are explained as noise and never learnt.
        floor = _MIN_DEVIATION + max(1 - done / _ANNEALING, 0)
        predicted, deviation = next(self._decode(read, ahead, [mean + spread * torch.randn_like(mean)], floor))
        truth = (self.scaling.future(windows) - self.scaling.origin(windows[:, :past])) / self.scaling.unit
        negative_log_likelihood = ((truth[:, ahead] - predicted) / deviation).square() / 2 + deviation.log()
        return divergence.sum() / truth.numel() + negative_log_likelihood.mean() + math.log(2 * math.pi) / 2

    def _uncalibrated(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """The predictive mean and standard deviation in radians, over the latent variable too."""
        points, *read = self._read(past, slice(None))
        prior, spread = self._latent(self._encoded(points[0]))
        decoded = self._decode(read, slice(None), (prior + spread * self.noise).unbind())
        means, deviations = map(torch.stack, zip(*decoded, strict=True))
        variance = means.var(dim=0, correction=0) + deviations.square().mean(dim=0)
        mean = self.scaling.origin(past) + means.mean(dim=0) * self.scaling.unit
        return mean, variance.sqrt() * self.scaling.unit

    def distribution(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation after calibration."""
        mean, deviation = self._uncalibrated(past)
        return mean, ((self.shrinkage * deviation).square() + self.added_variance * self.scaling.unit.square()).sqrt()

    def forward(self, past: Tensor) -> Tensor:
        return self._uncalibrated(past)[0]

    @torch.no_grad()
    def errors_and_deviations(self, windows: Tensor) -> Array:
        """Absolute errors and uncalibrated standard deviations in radians: (2, n, future, d)."""
        mean, deviation = self._uncalibrated(windows[:, : self.scaling.past])
        return torch.stack([(mean - windows[:, self.scaling.past :]).abs(), deviation]).cpu().numpy()

    def calibrate(self, errors: Array, deviations: Array, seen_share: float) -> None:
        """Correct the deviations so that the 90% intervals would have held these errors, both in output sizes.

        Too narrow ones get a variance added. Scaling them would not do: they are narrowest where the process is most
        wrongly sure, so the factor would swing with every demonstration. A validation run that saw only `seen_share`
        of the demonstrations misses more often than this process will, by about the inverse root of that share.
        """
        needed = errors / INTERVAL_SIGMAS
        level = 1 - (1 - _COVERAGE) / np.sqrt(seen_share)
        self.added_variance.fill_(max(float(np.quantile(needed**2 - deviations**2, level)), 0))
        self.shrinkage.fill_(float(np.clip(np.quantile(needed / deviations, _COVERAGE), 1e-3, 1)))


class AttentiveProcess(NeuralProcess):
    """A point is a time and a sample. As in its paper, attention compares inputs, which here are the times."""

    def __init__(self, scaling: Scaling, hidden: int, latent: int, heads: int) -> None:
        super().__init__(scaling, hidden, latent, heads, scaling.inputs + _TIME_FEATURES)
        self.encoder: nn.Module = mlp(scaling.inputs + _TIME_FEATURES, hidden, hidden)
        self.keys, self.queries = (mlp(_TIME_FEATURES, hidden, hidden) for _ in range(2))

    def _read(
        self, samples: Tensor, ahead: slice, mixed_precision: bool = False
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        past, timed = self.scaling.past, self._timed(self.scaling.features(samples))
        points = [timed[:, :past], timed[:, past:]]
        values = self.encoder(points[0])
        # All windows share their times, so the attention's weights are computed once.
        keys = self.keys(self.times[:past]).unflatten(1, (self.heads, -1))
        queries = self.queries(self.times[past:][ahead]).unflatten(1, (self.heads, -1))
        weights = (torch.einsum("fhc,phc->hfp", queries, keys) / keys.shape[2] ** 0.5).softmax(dim=2)
        read = torch.einsum("hfp,nphc->nfhc", weights, values.unflatten(2, (self.heads, -1))).flatten(2)
        return points, read, values[:, -1:]


class RecurrentProcess(NeuralProcess):
    """An LSTM's states take the inputs' place in both paths, as keys and queries too.

    The LSTM reads the past samples, and runs on through the future with nothing but the times.
    """

    def __init__(self, scaling: Scaling, hidden: int, latent: int, heads: int) -> None:
        super().__init__(scaling, hidden, latent, heads, hidden + scaling.inputs)
        self.recurrence = nn.LSTM(scaling.inputs + _TIME_FEATURES, hidden, batch_first=True)
        self.values = nn.Linear(hidden + scaling.inputs, hidden)
        self.keys, self.queries = (nn.Linear(hidden, hidden) for _ in range(2))

    def attention(self, past_states: Tensor, future_states: Tensor) -> Tensor:
        """Each future state's weights on the past ones: (n, heads, future, past)."""
        keys, queries = self._by_head(self.keys(past_states)), self._by_head(self.queries(future_states))
        return (queries @ keys.transpose(2, 3) / keys.shape[3] ** 0.5).softmax(dim=3)

    def states(self, past_features: Tensor, mixed_precision: bool = False) -> tuple[Tensor, Tensor]:
        """The LSTM's, at the past times and at the future ones."""
        past, future = self.scaling.past, len(self.scaling.unit)
        inputs = self._timed(nn.functional.pad(past_features, (0, 0, 0, future)))
        states = run_layers(lambda values: self.recurrence(values)[0], inputs, mixed_precision)
        past_states, future_states = states.split([past, future], dim=1)
        return past_states.contiguous(), future_states

    def _by_head(self, values: Tensor) -> Tensor:
        return values.unflatten(2, (self.heads, -1)).transpose(1, 2)

    def _read(
        self, samples: Tensor, ahead: slice, mixed_precision: bool = False
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        past, features = self.scaling.past, self.scaling.features(samples)
        past_states, future_states = self.states(features[:, :past], mixed_precision)
        points = [torch.cat([past_states, features[:, :past]], dim=2)]
        if samples.shape[1] > past:
            points.append(torch.cat([future_states, features[:, past:]], dim=2))
        queried = future_states[:, ahead].contiguous()
        read = self.attention(past_states, queried) @ self._by_head(self.values(points[0]))
        return points, read.transpose(1, 2).flatten(2) + past_states[:, -1:], queried


class _LSTMEncoder(nn.Module):
    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, batch_first=True)

    def forward(self, points: Tensor) -> Tensor:
        return self.lstm(points)[0]


class LSTMEncodedProcess(AttentiveProcess):
    """What `ranp` weights of format version 1 hold: attention over times alone, on values from an LSTM."""

    def __init__(self, scaling: Scaling, hidden: int, latent: int, heads: int) -> None:
        super().__init__(scaling, hidden, latent, heads)
        self.encoder = _LSTMEncoder(scaling.inputs + _TIME_FEATURES, hidden)

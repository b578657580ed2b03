"""Rational-quadratic spline couplings and their training. Only this module uses nflows."""

from typing import Any

import numpy as np
import torch
from nflows import transforms
from nflows.transforms.splines import rational_quadratic
from torch import Tensor
from torch.nn import functional

from sktorch._parts.devices import resolve_device, torch_settings
from sktorch._pulse import pulse
from sktorch._types import Array, Plain, Rng

_HIDDEN, _BINS, _TAIL = 16, 8, 3.5
_BATCH, _RATE, _CHECK_EVERY, _PATIENCE = 256, 0.05, 10, 3
_MIN_GAIN = 0.05  # nats
# The raw derivative that makes a spline the identity.
_UNIT_SLOPE = float(np.log(np.expm1(1 - rational_quadratic.DEFAULT_MIN_DERIVATIVE)))


class _Conditioner(torch.nn.Module):
    def __init__(self, weights: Plain, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__()
        tensors = {k: torch.tensor(v, dtype=dtype, device=device) for k, v in weights.items()}
        self.weights = torch.nn.ParameterDict(tensors)

    def forward(self, inputs: Tensor, context: None = None) -> Tensor:
        weights = self.weights
        hidden = torch.tanh(functional.linear(inputs, weights["in"], weights["in_bias"]))
        return functional.linear(hidden / 4, weights["out"], weights["out_bias"])


class _Coupling(transforms.PiecewiseRationalQuadraticCouplingTransform):
    def _piecewise_cdf(
        self, inputs: Tensor, transform_params: Tensor, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        # nflows' own linear tails fail on a batch that lies wholly in them, or holds a NaN.
        widths, heights, slopes = transform_params.nan_to_num().split(_BINS, dim=-1)
        outputs, log_det = rational_quadratic.rational_quadratic_spline(
            inputs.nan_to_num().clamp(-_TAIL, _TAIL),
            widths,
            heights,
            functional.pad(slopes, (1, 1)) + _UNIT_SLOPE,
            inverse,
            *(-_TAIL, _TAIL) * 2,
        )
        inside = inputs.abs() < _TAIL
        return torch.where(inside, outputs, inputs), log_det * inside


def new_layers(dim: int, rng: Rng) -> list[Plain]:
    """The identity, as one spline per axis and then couplings between alternate axes."""
    odd = np.arange(dim) % 2
    layers = []
    for mask in [np.ones(dim, int), odd, 1 - odd] if dim > 1 else [np.ones(1, int)]:
        n_in, n_out = dim - mask.sum(), mask.sum() * (3 * _BINS - 1)
        weights = {
            "in": rng.standard_normal((_HIDDEN, n_in)) / np.sqrt(max(n_in, 1)),
            "in_bias": rng.standard_normal(_HIDDEN),
            "out": np.zeros((n_out, _HIDDEN)),
            "out_bias": np.zeros(n_out),
        }
        layers.append({"mask": mask.tolist(), "weights": weights})
    return layers


def build(layer: Plain, dtype: torch.dtype, device: torch.device) -> Any:
    net = _Conditioner(layer["weights"], dtype, device)
    with torch.device("cpu"):  # nflows makes its index buffers on the default device
        return _Coupling(layer["mask"], lambda *_: net, _BINS, "linear", _TAIL).to(device)


def _apply(maps: list[Any], rows: Tensor) -> tuple[Tensor, Tensor]:
    total = rows.new_zeros(len(rows))
    for apply in maps:
        rows, log_det = apply(rows)
        total = total + log_det
    return rows, total


def _loss(modules: list[Any], rows: Tensor) -> Tensor:
    """Minus the mean log density of the rows, up to a constant."""
    latent, log_det = _apply(modules, rows)
    return (0.5 * latent.square().sum(dim=1) - log_det).mean()


def train(white: Array, steps: int, device: Any, rng: Rng) -> Plain | None:
    """The layers at their best on the last quarter of the rows, or None if they gain nothing."""
    device, layers = resolve_device(device), new_layers(white.shape[1], rng)
    with torch_settings(grad=True):
        rows = torch.tensor(white, dtype=torch.float32, device=device)
        training, held_out = rows.tensor_split([3 * len(rows) // 4])
        modules = [build(layer, torch.float32, device) for layer in layers]
        parameters = [p for module in modules for p in module.parameters() if p.numel()]
        optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=True)
        best, start, last_rise = {"gain": 0.0}, _loss([], held_out).item(), 0
        for step in range(1, steps + 1):
            pulse()
            optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - (step - 1) / steps))
            batch = torch.as_tensor(rng.integers(len(training), size=_BATCH), device=device)
            loss = _loss(modules, training[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            if step % _CHECK_EVERY and step < steps:
                continue
            if not all(parameter.isfinite().all() for parameter in parameters):
                raise FloatingPointError("its weights are no longer finite")
            with torch.no_grad():
                gain = start - _loss(modules, held_out).item()
            if gain > best["gain"] + _MIN_GAIN / 2:
                last_rise = step
            if gain > best["gain"]:
                best = _snapshot(layers, modules, gain)
            if step - last_rise >= _PATIENCE * _CHECK_EVERY:
                break
    return best if best["gain"] > _MIN_GAIN else None


def _snapshot(layers: list[Plain], modules: list[Any], gain: float) -> Plain:
    weights = [
        {k: v.detach().cpu().numpy().copy() for k, v in module.transform_net.weights.items()}
        for module in modules
    ]
    trained = [layer | {"weights": w} for layer, w in zip(layers, weights, strict=True)]
    return {"layers": trained, "gain": gain}


class Splines:
    """Trained couplings on a few whitened axes, in float64 so that they invert to rounding."""

    def __init__(self, learned: Plain, device: Any) -> None:
        self.mean, self.whiten, self.colour = (learned[k] for k in ("mean", "whiten", "colour"))
        self.device = resolve_device(device)
        with torch_settings(grad=False):
            self.modules = [build(layer, torch.float64, self.device) for layer in learned["layers"]]

    def forward(self, points: Array) -> tuple[Array, Array]:
        return self._run(self.modules, points)

    def inverse(self, latent: Array) -> tuple[Array, Array]:
        return self._run([module.inverse for module in reversed(self.modules)], latent)

    def _run(self, maps: list[Any], rows: Array) -> tuple[Array, Array]:
        white = (rows - self.mean) @ self.whiten
        try:
            with torch_settings(grad=False):
                inputs = torch.tensor(white, dtype=torch.float64, device=self.device)
                outputs, log_det = _apply(maps, inputs)
            return rows + (outputs.cpu().numpy() - white) @ self.colour, log_det.cpu().numpy()
        except AssertionError:
            # nflows fails a whole batch for rounding in one row: find it, and leave it as NaN.
            if len(rows) == 1:
                return np.full_like(rows, np.nan), np.full(1, np.nan)
            first, second = (self._run(maps, half) for half in np.array_split(rows, 2))
            return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])

"""Rational-quadratic spline couplings and their training. Only this module uses nflows."""

from typing import Any

import numpy as np
import torch
from nflows import transforms
from torch import Tensor
from torch.nn import functional

from sktorch._heartbeat import heartbeat
from sktorch._parts.devices import resolve_device, torch_settings
from sktorch._parts.flow.rational_quadratic import BINS, TAIL, spline
from sktorch._parts.transfers import fetched, sent
from sktorch._types import Array, Plain, Rng

_HIDDEN = 16
_BATCH, _RATE, _CHECK_EVERY, _PATIENCE = 256, 0.05, 10, 3
_MIN_GAIN = 0.05  # nats


class _Conditioner(torch.nn.Module):
    def __init__(self, weights: Plain, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__()
        tensors = {name: sent(array, device, dtype).clone() for name, array in weights.items()}
        self.weights = torch.nn.ParameterDict(tensors)

    def forward(self, inputs: Tensor, context: None = None) -> Tensor:
        weights = self.weights
        hidden = torch.tanh(functional.linear(inputs, weights["in"], weights["in_bias"]))
        return functional.linear(hidden / 4, weights["out"], weights["out_bias"])


class _Coupling(transforms.PiecewiseRationalQuadraticCouplingTransform):
    def _piecewise_cdf(
        self, inputs: Tensor, transform_params: Tensor, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        return spline(inputs, transform_params, inverse)


def new_layers(dim: int, rng: Rng) -> list[Plain]:
    """The identity, as one spline per axis and then couplings between alternate axes."""
    odd = np.arange(dim) % 2
    layers = []
    for mask in [np.ones(dim, int), odd, 1 - odd] if dim > 1 else [np.ones(1, int)]:
        n_in, n_out = dim - mask.sum(), mask.sum() * (3 * BINS - 1)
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
        return _Coupling(layer["mask"], lambda *_: net, BINS, "linear", TAIL).to(device)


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
    """The layers at their best on the last quarter of the rows, or None if they gain nothing.

    The device is waited for only at each check of that gain, for one transfer.
    """
    device, layers = resolve_device(device), new_layers(white.shape[1], rng)
    split = 3 * len(white) // 4
    start = 0.5 * float(np.mean(np.sum(white[split:] ** 2, axis=1)))
    with torch_settings(grad=True):
        training, held_out = sent(white, device, torch.float32).tensor_split([split])
        batches = sent(rng.integers(split, size=(steps, _BATCH)), device, torch.int64)
        modules = [build(layer, torch.float32, device) for layer in layers]
        weights = [w for module in modules for w in module.transform_net.weights.values()]
        optimizer = torch.optim.Adam(
            [w for w in weights if w.numel()], betas=(0.9, 0.99), fused=True
        )
        best: Plain = {"gain": 0.0}
        last_rise = 0
        for step, batch in enumerate(batches, 1):
            heartbeat()
            optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - (step - 1) / steps))
            loss = _loss(modules, training[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            # Counting back from the last step leaves no shorter stretch, with a wait of its own.
            if (steps - step) % _CHECK_EVERY or step < min(_CHECK_EVERY, steps):
                continue
            with torch.no_grad():
                flat = fetched(
                    torch.cat([one.ravel() for one in (_loss(modules, held_out), *weights)])
                )
            if not np.isfinite(flat[1:]).all():
                raise FloatingPointError("its weights are no longer finite")
            gain = start - float(flat[0])
            if gain > best["gain"] + _MIN_GAIN / 2:
                last_rise = step
            if gain > best["gain"]:
                best = {"layers": _with_weights(layers, modules, flat[1:]), "gain": gain}
            if step - last_rise >= _PATIENCE * _CHECK_EVERY:
                break
    return best if best["gain"] > _MIN_GAIN else None


def _with_weights(layers: list[Plain], modules: list[Any], flat: Array) -> list[Plain]:
    """The layers as plain data, from all their modules' weights laid end to end."""
    trained, start = [], 0
    for layer, module in zip(layers, modules, strict=True):
        weights = {}
        for name, tensor in module.transform_net.weights.items():
            weights[name] = flat[start : start + tensor.numel()].reshape(tensor.shape).copy()
            start += tensor.numel()
        trained.append(layer | {"weights": weights})
    return trained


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
        with torch_settings(grad=False):
            outputs, log_det = _apply(maps, sent(white, self.device))
            both = fetched(torch.column_stack([outputs, log_det]))
        return rows + (both[:, :-1] - white) @ self.colour, both[:, -1]

"""The emulator's network: a linear map in float64, plus a small gated net for what that leaves.

    h1 = silu(A u) * (B u),    h2 = silu(C h1),    output = linear(u) + read-out(h1, h2).

The gate lets it learn products of parameters. Few parameters usually do the gating, so A's columns
carry a group penalty. The loss is the mean unsquared norm of the error, which shrugs off outliers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sktorch._heartbeat import heartbeat
from sktorch._parts.devices import resolve_device, torch_settings
from sktorch._parts.transfers import sent
from sktorch._types import Array, Plain, Rng

_BATCH = 64
_RATE = 1e-2
_WARM_UP = 20
_DECAY = 0.05
_GATE_PENALTY = 8.0  # like a prior, it is shared out among the training points
_GATE_KNEE = 0.3  # the penalty eases beyond this, so that a true gate is not held back


def untrained(dim: int, width: int, rng: Rng) -> Plain:
    def layer(n_in: int, gain: float) -> Array:
        return gain * rng.uniform(-1, 1, (n_in, width)) / np.sqrt(n_in)

    net = {
        "gate": layer(dim, 0.3),
        "gate_bias": rng.uniform(-0.5, 0.5, width),
        "value": layer(dim, 1.0),
        "value_bias": rng.uniform(-0.1, 0.1, width),
        "deep": layer(width, 1.0),
        "deep_bias": rng.uniform(-0.1, 0.1, width),
        "read_out": np.zeros((2 * width, 0)),
    }
    return {"net": net, "centre": np.zeros(dim), "spread": np.ones(dim), "scale": np.ones(0)}


def _hidden(net: dict[str, Tensor], inputs: Tensor) -> Tensor:
    gate = functional.silu(torch.addmm(net["gate_bias"], inputs, net["gate"]))
    first = gate * torch.addmm(net["value_bias"], inputs, net["value"])
    return torch.cat([first, functional.silu(torch.addmm(net["deep_bias"], first, net["deep"]))], 1)


def _tensor(array: Array, device: torch.device) -> Tensor:
    """A copy that is free to change."""
    return sent(array, device, torch.float32).clone()


def _ridge_solver(design: Array, weights: Array) -> Callable[[Array], Array]:
    """Weighted least squares, with the ridge that generalized cross-validation prefers."""
    left, singular, right = np.linalg.svd(design * weights[:, None], full_matrices=False)
    ridges = singular[0] ** 2 * np.logspace(-20, 0, 41)[:, None]
    left_out = ridges / (singular**2 + ridges)
    freedom = len(design) - len(singular) + left_out.sum(axis=1)

    def solve(targets: Array) -> Array:
        weighted = targets * weights[:, None]
        explained = left.T @ weighted
        misfit = np.sum((weighted - left @ explained) ** 2) + left_out**2 @ np.sum(explained**2, 1)
        ridge = ridges[np.argmin(np.where(freedom > 2, misfit / freedom**2, np.inf))]
        return right.T @ (explained * (singular / (singular**2 + ridge))[:, None])

    return solve


def _rescaled(learned: Plain, centre: Array, spread: Array, scale: Array) -> Plain:
    """The same net for newly standardized inputs and outputs, with zeros for any new outputs."""
    net = dict(learned["net"])
    for name in ("gate", "value"):
        shift = (centre - learned["centre"]) / learned["spread"]
        net[f"{name}_bias"] = net[f"{name}_bias"] + shift @ net[name]
        net[name] = net[name] * (spread / learned["spread"])[:, None]
    known = len(learned["scale"])
    read_out = net["read_out"] * learned["scale"] / scale[:known]
    return net | {"read_out": np.pad(read_out, [(0, 0), (0, len(scale) - known)])}


def train(
    learned: Plain, points: Array, targets: Array, weights: Array, steps: int, device: Any, rng: Rng
) -> Plain:
    device = resolve_device(device)
    importance = weights.mean(axis=0)
    rows = (weights / importance).mean(axis=1)
    centre = np.average(points, axis=0, weights=rows)
    spread = np.sqrt(np.average((points - centre) ** 2, axis=0, weights=rows)) + 1e-12
    inputs = (points - centre) / spread
    design = np.column_stack([inputs, np.ones(len(inputs))])
    offset = np.average(targets, axis=0, weights=rows**2)
    solve = _ridge_solver(design, rows)
    wanted = (targets - offset) * importance
    curvature = np.mean(rows * np.linalg.norm(wanted - design @ solve(wanted), axis=1))
    size = max(curvature, 1e-3)  # an error this small is of no consequence
    wanted = wanted / size
    scale = size / importance
    with torch_settings(grad=True):
        net = {k: _tensor(v, device) for k, v in _rescaled(learned, centre, spread, scale).items()}
        x = _tensor(inputs, device)

        def unexplained() -> Array:
            return wanted - (_hidden(net, x) @ net["read_out"]).detach().cpu().numpy()

        left = unexplained()
        if np.mean(rows * np.linalg.norm(left - design @ solve(left), axis=1)) > 2:
            net["read_out"].zero_()  # it is worse than no net, and would take long to unlearn
            left = wanted
        goal = _tensor(wanted - design @ solve(left), device)
        _descend(net, x, goal, _tensor(rows, device), steps, rng)
        linear = solve(unexplained()) * scale
        arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in net.items()}
    return {
        "net": arrays,
        "centre": centre,
        "spread": spread,
        "scale": scale,
        "linear": linear[:-1],
        "offset": offset + linear[-1],
    }


def _descend(
    net: dict[str, Tensor], inputs: Tensor, goal: Tensor, weights: Tensor, steps: int, rng: Rng
) -> None:
    # The net's own linear part lets it change shape without being charged for a change of slope.
    slope = goal.new_zeros((inputs.shape[1], goal.shape[1]))
    level = goal.new_zeros(goal.shape[1])
    parameters = [parameter.requires_grad_() for parameter in (slope, level, *net.values())]
    optimizer = torch.optim.AdamW(parameters, weight_decay=_DECAY, fused=True)
    batches = torch.as_tensor(rng.integers(len(goal), size=(steps, _BATCH)), device=goal.device)
    for step, batch in enumerate(batches):
        heartbeat()
        optimizer.param_groups[0]["lr"] = _RATE * min((step + 1) / _WARM_UP, 1 - step / steps)
        x = inputs[batch]
        error = torch.addmm(level - goal[batch], _hidden(net, x), net["read_out"]).addmm(x, slope)
        loss = (weights[batch] * error.norm(dim=1)).mean()
        optimizer.zero_grad()
        gating = _GATE_KNEE * torch.log1p(net["gate"].norm(dim=1) / _GATE_KNEE).sum()
        (loss + _GATE_PENALTY / len(goal) * gating).backward()
        optimizer.step()


class Network:
    def __init__(self, learned: Plain, device: Any) -> None:
        self.learned = learned
        self.device = resolve_device(device)
        with torch_settings(grad=False):
            self.net = {name: _tensor(array, self.device) for name, array in learned["net"].items()}

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        centre, spread, scale, linear = (
            self.learned[k] for k in ("centre", "spread", "scale", "linear")
        )
        inputs = (points - centre) / spread
        with torch_settings(grad=True):
            x = _tensor(inputs, self.device).requires_grad_()
            curved = _hidden(self.net, x) @ self.net["read_out"]

        def pull_back(gradient: Array) -> Array:
            with torch_settings(grad=True):
                (through_net,) = torch.autograd.grad(
                    curved, x, _tensor(gradient * scale, self.device)
                )
            return (gradient @ linear.T + through_net.cpu().numpy()) / spread

        outputs = inputs @ linear + self.learned["offset"] + curved.detach().cpu().numpy() * scale
        return outputs, pull_back

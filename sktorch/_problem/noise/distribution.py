"""Noise as a ``torch.distributions`` object, written for one point and batched here."""

import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MultivariateNormal,
    Normal,
    Uniform,
    constraints,
)
from torch.overrides import TorchFunctionMode

from sktorch._errors import ArgumentError, ArgumentTypeError, SktorchWarning
from sktorch._parts.devices import torch_settings
from sktorch._problem import layout
from sktorch._problem.noise.censoring import log_beyond
from sktorch._types import Array, Rng

_CHUNK = 2_000_000  # floats at once, so that long data need little memory
_WALL = 1e-7  # of a range's width: the scale on which its density falls outside it
_TRIED = 32  # points, at which the function is tried before any model call


class InvalidNoise(RuntimeError):
    """There is no such distribution for these arguments."""


#: What a noise function may raise for its arguments. Any other error is a fault in it.
_INVALID = (InvalidNoise, torch.linalg.LinAlgError, ValueError)


def _is_from_torch(error: Exception) -> bool:
    """Whether a distribution raised it, in checking its own arguments."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith("torch.distributions")


class _OnCpu(TorchFunctionMode):
    """Brings to the CPU every tensor that the user's function holds on a card, as it is used."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = {name: _on_cpu(value) for name, value in kwargs.items()} if kwargs else {}
        if kwargs.get("device") is not None:
            kwargs["device"] = "cpu"
        if function is Tensor.cuda:
            return _on_cpu(args[0])
        if function is Tensor.to:
            args = [
                "cpu" if isinstance(one, str | int | torch.device) and k == 1 else one
                for k, one in enumerate(args)
            ]
        return function(*map(_on_cpu, args), **kwargs)


def _on_cpu(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value if value.is_cpu else value.cpu()
    return type(value)(map(_on_cpu, value)) if type(value) in (list, tuple) else value


@contextmanager
def _unvalidated(grad: bool) -> Iterator[None]:
    """Validation branches on values, which vmap cannot do. ``_is_valid`` stands in for it."""
    validating, dtype = Distribution._validate_args, torch.get_default_dtype()
    Distribution.set_default_validate_args(False)
    torch.set_default_dtype(torch.float64)
    try:
        with torch_settings(grad), torch.device("cpu"), _OnCpu():
            yield
    finally:
        Distribution.set_default_validate_args(validating)
        torch.set_default_dtype(dtype)


def _is_valid(distribution: Any) -> Tensor:
    """For each member of its batch."""
    checks = [
        _is_valid(part) for part in vars(distribution).values() if isinstance(part, Distribution)
    ]
    for name, constraint in distribution.arg_constraints.items():
        given = name in vars(distribution) and not constraints.is_dependent(constraint)
        if given and constraint.event_dim < 2:  # matrices are checked by their factorization
            checks.append(constraint.check(getattr(distribution, name)))
    valid = torch.tensor(True)
    for check in checks:
        while check.dim() > len(distribution.batch_shape):  # the components of a mixture
            check = check.all(-1)
        valid = valid & check
    return valid


class OneSet:
    """Methods take natural ``values`` (n, d) and ``predictions`` (n, size), gaps included."""

    def __init__(
        self, function: Callable[..., Any], data: Array, shapes: layout.Shapes, sides: Array
    ) -> None:
        self._sides = sides.reshape(data.shape) if sides.any() else None
        self._function, self._shapes, self._shape = function, shapes, data.shape
        self._has_warned = False
        observed = ~np.isnan(data).ravel()
        self._complete, self._kept = observed.all(), np.flatnonzero(observed)
        # A missing datum needs some value, so it repeats the one before it. Its term is dropped.
        self._source = self._kept[np.maximum(np.cumsum(observed) - 1, 0)]
        self._data = data.ravel()[self._source].reshape(self._shape)

    def _filled(self, predictions: Array) -> Array:
        """A model may give NaN where nothing was measured."""
        return np.where(np.isfinite(predictions), predictions, predictions[:, self._source])

    def _all(self, checks: Tensor, distribution: Any) -> Tensor:
        return checks.all() if distribution.event_shape else self._per_datum(checks).all()

    def _per_datum(self, whole: Tensor) -> Tensor:
        flat = whole.expand(self._shape).reshape(-1)
        return flat if self._complete else flat[self._kept]

    def _at(self, values: Tensor, prediction: Tensor) -> Any:
        distribution = self._function(
            prediction.reshape(self._shape), layout.split(self._shapes, values)
        )
        if not isinstance(distribution, Distribution):
            raise ArgumentTypeError(
                "noise must return a torch.distributions object, such as Normal(prediction, 0.1); "
                f"got {type(distribution).__name__}."
            )
        while isinstance(distribution, Independent):
            distribution = distribution.base_dist
        return distribution

    def check(self, values: Array) -> None:
        """Try the function with the data themselves as the prediction."""
        with _unvalidated(grad=False):
            data = torch.tensor(self._data)
            if (distribution := self._first_valid(values, data)) is None:
                return
            shape = tuple(distribution.batch_shape + distribution.event_shape)
            if shape != self._shape[len(self._shape) - len(shape) :] and np.prod(shape) != 1:
                raise ArgumentError(
                    f"noise gives a distribution of shape {shape}; the data have {self._shape}."
                )
            if distribution.event_shape and not self._complete:
                raise ArgumentError(
                    "Missing data cannot be left out of a joint distribution. Remove them from the "
                    "data and the model's output, or give noise_cov as a function."
                )
            if self._sides is not None:
                self._terms(distribution, data)
            valid = self._all(_is_valid(distribution), distribution)
            inside = self._all(distribution.support.check(data), distribution)
            inside |= self._is_range(distribution)
            if not inside and (valid or distribution.support.is_discrete):
                raise ArgumentError(
                    f"Some data lie outside what {type(distribution).__name__} noise can give: "
                    f"{distribution.support}."
                )
            if not (valid or self._complete) and self._spreads_nan(distribution):
                raise ArgumentError(
                    "noise gives NaN for a datum that is not missing. If it uses the data, fill "
                    "their gaps first, as in (data - prediction).nan_to_num()."
                )

    def _first_valid(self, values: Array, data: Tensor) -> Any:
        """The distribution at the first of ``values`` that it accepts, with ``data`` as prediction.

        None if it accepts none, but for all we know would accept a model's output.
        """
        refusal: Exception | None = None
        for prediction, is_data in (data, True), (data.abs() + 1, False):
            for row in values[:_TRIED]:
                try:
                    distribution = self._at(torch.tensor(row), prediction.clone())
                except ArgumentError:
                    raise
                except _INVALID as error:
                    refusal = error
                except Exception as error:
                    raise self._faulty(error) from error
                else:
                    return distribution if is_data else None
        if isinstance(refusal, ValueError) and not _is_from_torch(refusal):
            raise self._faulty(refusal) from refusal
        return None

    def _faulty(self, error: Exception) -> ArgumentError:
        return ArgumentError(
            f"noise(prediction, p) raised {error!r}. It gets a tensor of shape {self._shape}, and "
            f"a dict of tensors with the keys {list(self._shapes)}."
        )

    def _spreads_nan(self, distribution: Any) -> bool:
        location = getattr(distribution, "loc", None)
        return location is not None and bool(self._per_datum(location).isnan().any())

    def _terms(self, distribution: Any, data: Tensor) -> Tensor:
        if self._sides is None:
            return distribution.log_prob(data)
        if distribution.event_shape:
            raise ArgumentError("censored needs independent noise, not a joint distribution.")
        sides = torch.tensor(self._sides)
        return torch.where(
            sides == 0, distribution.log_prob(data), log_beyond(distribution, data, sides)
        )

    def _is_range(self, distribution: Any) -> bool:
        """Whether it is a target's range, outside which a finite wall stands in for zero density.

        Nearly all of a prior may lie outside, and the wall says which way the ranges are.
        """
        return isinstance(distribution, Uniform) and self._sides is None

    def _log_prob(self, values: Tensor, prediction: Tensor) -> Tensor:
        distribution, data = self._at(values, prediction), torch.tensor(self._data)
        if self._is_range(distribution):
            terms = -(distribution.high - distribution.low).log()
            terms = terms - (_outside(distribution, data) / _WALL) ** 2 / 2
            is_valid = self._per_datum(distribution.high > distribution.low).all()
            return torch.where(is_valid, self._per_datum(terms).sum(), -torch.inf)
        terms = self._terms(distribution, data)
        total = terms.sum() if distribution.event_shape else self._per_datum(terms).sum()
        valid = _is_valid(distribution) & distribution.support.check(data)
        return torch.where(self._all(valid, distribution), total, -torch.inf)

    def _mapped(
        self, function: Callable[..., Tensor], shape: tuple[int, ...], values: Tensor, rows: Tensor
    ) -> Tensor:
        """``function`` at each row; NaN where the distribution refuses its arguments."""

        def alone(*row: Tensor) -> Tensor:
            try:
                return function(*row)
            except (ArgumentError, NotImplementedError):
                raise
            except _INVALID as error:
                if isinstance(error, ValueError) and not _is_from_torch(error):
                    note = f"noise raised {error!r} at some points, which got zero likelihood."
                    self._warn_once(note)
                return torch.full(shape, torch.nan)
            except RuntimeError as error:
                raise self._faulty(error) from error

        try:
            size = max(1, _CHUNK // rows.shape[1])
            return torch.vmap(function, randomness="different", chunk_size=size)(values, rows)
        except (RuntimeError, ValueError, TypeError):  # it branches on values, or one row is bad
            return torch.stack([alone(*row) for row in zip(values, rows, strict=True)])

    def _warn_once(self, note: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(note, SktorchWarning, stacklevel=2)

    def log_likelihood(self, values: Array, predictions: Array) -> Array:
        with _unvalidated(grad=False):
            tensors = torch.tensor(values), torch.tensor(self._filled(predictions))
            return self._mapped(self._log_prob, (), *tensors).numpy()

    def gradients(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        """Of the log-likelihood, by the values and by the predictions."""
        with _unvalidated(grad=True):
            arrays = values, self._filled(predictions)
            tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
            total = self._mapped(self._log_prob, (), *tensors).sum()
            if not total.requires_grad:
                return np.zeros_like(values), np.zeros_like(predictions)
            first, second = torch.autograd.grad(total, tensors, materialize_grads=True)
            return first.detach().numpy(), np.nan_to_num(second.detach().numpy())

    def _of_each(self, read: Callable[[Any], Tensor], values: Array, predictions: Array) -> Array:
        def function(*row: Tensor) -> Tensor:
            return self._per_datum(read(self._at(*row))).double()

        with _unvalidated(grad=False):
            tensors = torch.tensor(values), torch.tensor(self._filled(predictions))
            try:
                return self._mapped(function, self._kept.shape, *tensors).numpy().copy()
            except (AttributeError, NotImplementedError):
                return np.full((len(values), len(self._kept)), np.nan)

    def attribute(self, name: str, values: Array, predictions: Array) -> Array:
        """Such as ``mean`` or ``stddev``, (n, m). Not finite where there is none."""
        if name == "outside":
            data = torch.tensor(self._data)
            return self._of_each(
                lambda d: _outside(d, data) if self._is_range(d) else 0 * data, values, predictions
            )
        if name == "is_count":
            return self._of_each(lambda d: torch.tensor(d.support.is_discrete), values, predictions)
        return self._of_each(lambda noise: getattr(noise, name), values, predictions)

    def family(self, values: Array) -> str:
        """The distribution's name, at the first of the ``values`` that it accepts."""
        with _unvalidated(grad=False):
            found = self._first_valid(values, torch.tensor(np.abs(self._data) + 1))
        return (
            "Normal" if found is None else "joint " * bool(found.event_shape) + type(found).__name__
        )

    def drawn(self, values: Array, predictions: Array, rng: Rng) -> Array:
        """One draw of every entry, for ``predictions`` (n, ...) of any shape. NaN stays NaN."""
        shape = predictions.shape[1:]
        whole = OneSet(self._function, np.zeros(shape), self._shapes, np.zeros(shape))
        rows = predictions.reshape(len(values), -1)
        is_known = np.isfinite(rows)
        found = whole.replicates(values, np.where(is_known, rows, 1), rng)
        return np.where(is_known, found, np.nan).reshape(predictions.shape)

    def _white(self, noise: Any) -> Tensor:
        """The residuals under a Gaussian distribution, in units of its noise."""
        if self._sides is not None or type(noise) not in (Normal, MultivariateNormal):
            raise NotImplementedError
        residuals = noise.loc - torch.tensor(self._data)
        if isinstance(noise, Normal):
            return residuals / noise.scale
        lower = noise._unbroadcasted_scale_tril
        return torch.linalg.solve_triangular(lower, residuals[..., None], upper=False)[..., 0]

    def standardized(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        """As ``NoiseModel`` gives them, for K ``predictions`` at each of the ``values``."""
        n = len(values)
        rows = np.tile(predictions, (n, 1))
        white = self._of_each(self._white, values.repeat(len(predictions), axis=0), rows)
        white = white.reshape(n, len(predictions), -1)
        ends = predictions[[0, -1]].repeat(n, axis=0)
        first, last = np.split(self._of_each(_log_scales, np.vstack([values, values]), ends), 2)
        is_fixed = np.isclose(first, last, rtol=0, atol=1e-10).all(axis=1)
        white[~is_fixed] = np.nan
        return white, first

    def replicates(self, values: Array, predictions: Array, rng: Rng) -> Array:
        """One draw of the data at each point, (n, m)."""

        def draw(noise: Any) -> Tensor:
            whole = noise.expand(self._shape[: len(self._shape) - len(noise.event_shape)])
            try:
                return whole.sample()
            except NotImplementedError:
                raise
            except RuntimeError as error:  # so torch's samplers refuse their arguments
                raise InvalidNoise from error

        saved = torch.get_rng_state()  # distributions can only be seeded globally
        try:
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            return self._of_each(draw, values, predictions)
        finally:
            torch.set_rng_state(saved)


def _outside(uniform: Uniform, data: Tensor) -> Tensor:
    """How far each datum lies outside its range, in widths of it."""
    beyond = torch.maximum(uniform.low - data, data - uniform.high)
    return beyond.clamp(min=0) / (uniform.high - uniform.low)


def _log_scales(noise: Any) -> Tensor:
    """Of a Gaussian distribution: of each datum, given those before it."""
    if isinstance(noise, MultivariateNormal):
        return noise.scale_tril.diagonal(dim1=-2, dim2=-1).log()
    return noise.scale.log()

"""The model, the data and the noise between them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktorch._errors import (
    ArgumentError,
    ArgumentTypeError,
    SktorchWarning,
    check_between,
    check_count,
)
from sktorch._problem.arrays import as_floats
from sktorch._problem.noise import Noise, dense_noise, diagonal_noise
from sktorch._types import Array


class Likelihood:
    """Data that equal the model's output plus Gaussian noise.

    Args:
        forward: The model. It gets a float64 vector ``(d,)`` in the prior's order, and returns
            anything array-like in the shape of ``data``. NaN or infinity means zero likelihood.
            It may be None if you will only use ``ask`` and ``tell``.
        data: The observations, of any shape. NaN or masked entries are missing.
        noise_std: The noise level: a number, or an array that broadcasts to the data. If it is
            unknown, the name of a parameter, or a cheap function called like ``forward``.
        noise_cov: The covariance of the flattened data, in place of ``noise_std``.
        vectorize: Call ``forward`` on ``(n, d)`` arrays, for ``n`` outputs at once.
        named: Call ``forward`` with a dict by parameter name.
        on_error: ``"raise"`` stops at a call that raises, times out or keeps killing its worker.
            ``"reject"`` gives that point zero likelihood, and counts it.
        timeout: The seconds that one call may take.
        derived: Names of further quantities to keep with each sample, or a dict of their shapes.
            ``forward`` then returns a pair: its output, and a dict of these quantities.
    """

    def __init__(
        self,
        forward: Callable[[Any], Any] | None,
        data: Any,
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        vectorize: bool = False,
        named: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
        derived: Sequence[str] | Mapping[str, Any] = (),
    ) -> None:
        self._set_model(forward, vectorize, named, on_error, timeout, derived)
        self._data: Array | None = _read_data(data)
        observed = ~np.isnan(self._data)
        if (noise_std is None) == (noise_cov is None):
            raise ArgumentError("Give exactly one of noise_std and noise_cov.")
        self._noise: Noise | str | Callable[[Any], Any] | None
        if noise_cov is not None:
            self._noise = dense_noise(noise_cov, observed)
        elif isinstance(noise_std, str) or callable(noise_std):
            self._noise = noise_std
        else:
            self._noise = diagonal_noise(noise_std, observed)
        if not observed.all():
            message = f"{np.sum(~observed)} of {observed.size} data are missing, and are left out."
            warnings.warn(message, SktorchWarning, stacklevel=2)

    @classmethod
    def from_log_likelihood(
        cls,
        fn: Callable[[Any], Any],
        *,
        vectorize: bool = False,
        named: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
        derived: Sequence[str] | Mapping[str, Any] = (),
    ) -> Self:
        """Any other likelihood: ``fn`` is called like ``forward`` and returns its logarithm."""
        likelihood = cls.__new__(cls)
        likelihood._set_model(fn, vectorize, named, on_error, timeout, derived)
        likelihood._data = likelihood._noise = None
        return likelihood

    def _set_model(
        self, forward: Any, vectorize: bool, named: bool, on_error: str, timeout: Any, derived: Any
    ) -> None:
        if forward is not None and not callable(forward):
            raise ArgumentTypeError(f"The model must be callable, got {type(forward).__name__}.")
        if on_error not in ("raise", "reject"):
            raise ArgumentError(f'on_error must be "raise" or "reject", got {on_error!r}.')
        self._forward, self._vectorize, self._named = forward, bool(vectorize), bool(named)
        self._reject = on_error == "reject"
        self._timeout = None if timeout is None else check_between("timeout", timeout, 0)
        self._derived = _derived_shapes(derived)


def _read_data(data: Any) -> Array:
    array = np.atleast_1d(as_floats(data, "data"))
    if np.isinf(array).any():
        raise ArgumentError("data must be finite, but holds infinity. Mark missing values as NaN.")
    if np.isnan(array).all():
        raise ArgumentError(f"data holds no observation: its shape is {array.shape}, all missing.")
    return array


def _derived_shapes(derived: Any) -> dict[str, list[int]]:
    if not isinstance(derived, str | Sequence | Mapping):
        raise ArgumentTypeError(f"derived must be names or a dict of shapes, got {derived!r}.")
    if not isinstance(derived, Mapping):
        derived = dict.fromkeys([derived] if isinstance(derived, str) else derived, ())
    return {
        str(name): [check_count(f"The shape of {name!r}", n, 1) for n in np.atleast_1d(shape)]
        for name, shape in derived.items()
    }

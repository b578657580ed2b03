"""The model, the data and the noise between them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sktorch._errors import (
    ArgumentError,
    ArgumentTypeError,
    SktorchWarning,
    check_between,
    check_count,
)
from sktorch._evaluation.choice import evaluate
from sktorch._numerics.settings import own_arithmetic
from sktorch._problem.arrays import as_floats
from sktorch._problem.captions import Captions
from sktorch._problem.data import DataLayout, DataSet, read_data
from sktorch._problem.discrepancy import Stated, read_discrepancy
from sktorch._problem.noise import choice as noise_choice
from sktorch._problem.noise.censoring import read_sides
from sktorch._problem.prior import Prior
from sktorch._problem.problem import Problem
from sktorch._problem.specification import Specification
from sktorch._types import Array


class Likelihood(Specification):
    """Data that equal the model's output but for noise.

    Args:
        forward: The model. It gets a float64 vector ``(d,)`` in the prior's order, and returns
            anything array-like in the shape of ``data``. NaN or infinity means zero likelihood.
            It may be None if you will only use ``ask`` and ``tell``.
        data: The observations, of any shape. NaN or masked entries are missing. They may be
            complex, or a dict of named data sets, for which the model returns the same keys.
            Outputs and noise are matched to their labels, and converted to their units.
        noise_std: The noise level: a number, or an array that broadcasts to the data. If it is
            unknown, the name of a parameter, or a cheap function called like ``forward``.
        noise_cov: The covariance of the flattened data, in place of ``noise_std``: a matrix, or a
            cheap function called like ``forward``.
        noise: Any other noise, in place of those two. ``noise(prediction, p)`` gets one output as a
            float64 tensor and a dict of tensors by parameter name, and returns the
            ``torch.distributions`` object of the data. Invalid arguments mean zero likelihood.
            With named data sets, each of the three may be a dict by name.
        censored: In the data's shape: -1 where the true measurement is below the datum, as under a
            detection limit, 1 where it is above, and otherwise 0. A dict, for named data sets.
        discrepancy: Allow for the model's own error, on top of the noise: True, a
            :class:`Discrepancy`, or a dict of those for named data sets.
        stochastic: True if the data are one more run of a model that scatters, for which noise is
            optional; ``"mean"`` if they measure its average. A ``forward`` with a parameter called
            ``seed`` then gets a new integer for each call, or an array of them if it is vectorized.
        vectorize: Call ``forward`` on ``(n, d)`` arrays, for ``n`` outputs at once.
        named: Call ``forward`` with a dict by parameter name.
        on_error: ``"raise"`` stops at a call that raises, times out or keeps killing its worker.
            ``"reject"`` gives that point zero likelihood, and counts it.
        timeout: The seconds that one call may take.
        retries: How often to repeat a call that raises, times out or gives NaN, before it counts
            as failed. Give it if calls are lost at random, as on a busy cluster.
        derived: Names of further quantities to keep with each sample, or a dict of their shapes.
            ``forward`` then returns a pair: its output, and a dict of these quantities.
    """

    @own_arithmetic
    def __init__(
        self,
        forward: Callable[..., Any] | None,
        data: Any,
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        noise: Callable[[Any, Any], Any] | None = None,
        censored: Any = None,
        discrepancy: Any = None,
        stochastic: bool | str = False,
        vectorize: bool = False,
        named: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
        retries: int = 0,
        derived: Sequence[str] | Mapping[str, Any] = (),
    ) -> None:
        self._set_model(forward, vectorize, named, on_error, timeout, retries, derived)
        self._layout, values = read_data(data)
        self._data = values
        observed = ~np.isnan(values)
        self._stochastic = _checked_stochastic(stochastic)
        self._noise = noise_choice.choices(
            self._layout,
            self._stochastic is True,
            noise_std=noise_std,
            noise_cov=noise_cov,
            noise=noise,
        )
        self._known_noise = noise_choice.known(self._layout, self._noise, observed)
        self._censored = read_sides(self._layout, censored, self._noise, observed)
        if found := read_discrepancy(discrepancy, self._layout, values.ravel()):
            self._allow_for(found)
        elif self._censored is not None:
            self._known_noise = None  # it has been checked, but the likelihood is not Gaussian
        if not observed.all():
            message = f"{np.sum(~observed)} of {observed.size} data are missing, and are left out."
            warnings.warn(message, SktorchWarning, stacklevel=3)

    def _allow_for(self, discrepancy: Stated) -> None:
        """Its processes take over any correlation of the noise, which is left with its levels."""
        assert self._data is not None
        observed = ~np.isnan(self._data)
        self._noise, correlations = noise_choice.apart_from_correlations(
            self._layout, self._noise, observed
        )
        if self._built_noise is None:
            self._known_noise = noise_choice.known(self._layout, self._noise, observed)
        processes = list(discrepancy.processes)
        for k, (correlation, own) in enumerate(zip(correlations, self._layout.slices, strict=True)):
            if correlation is not None:
                columns = processes[k].columns[observed.ravel()[processes[k].columns]] - own.start
                among = correlation[np.ix_(columns, columns)]
                processes[k] = replace(processes[k], noise_correlation=among)
        self._discrepancy = replace(discrepancy, processes=processes)

    @classmethod
    def from_log_likelihood(
        cls,
        fn: Callable[[Any], Any],
        *,
        vectorize: bool = False,
        named: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
        retries: int = 0,
        derived: Sequence[str] | Mapping[str, Any] = (),
    ) -> Self:
        """Any other likelihood: ``fn`` is called like ``forward`` and returns its logarithm."""
        likelihood = cls.__new__(cls)
        likelihood._set_model(fn, vectorize, named, on_error, timeout, retries, derived)
        likelihood._data, likelihood._noise, likelihood._known_noise = None, [], None
        likelihood._censored = None
        likelihood._layout = DataLayout([DataSet(None, ())])
        return likelihood

    def _set_model(
        self,
        forward: Any,
        vectorize: bool,
        named: bool,
        on_error: str,
        timeout: Any,
        retries: Any,
        derived: Any,
    ) -> None:
        if forward is not None and not callable(forward):
            raise ArgumentTypeError(f"The model must be callable, got {type(forward).__name__}.")
        if on_error not in ("raise", "reject"):
            raise ArgumentError(f'on_error must be "raise" or "reject", got {on_error!r}.')
        self._forward, self._vectorize, self._named = forward, bool(vectorize), bool(named)
        self._reject = on_error == "reject"
        self._timeout = None if timeout is None else check_between("timeout", timeout, 0)
        self._retries = check_count("retries", retries, 0)
        self._derived = _derived_shapes(derived)
        self._log_jacobian, self._sources, self._computed = 0.0, {}, None
        self._files, self._captions = {}, Captions()

    def log_likelihood(self, prior: Prior, points: Any) -> Array:
        """Call the model, in this process, at ``points`` ``(n, d)`` in natural units.

        Returns the log-likelihood of each, ``(n,)``, with ``-inf`` where the model fails.
        An unknown discrepancy is averaged over 1,024 draws of its prior: roughly, for long data.
        """
        if self._stochastic:
            raise ArgumentError("One call of a stochastic model does not give its likelihood.")
        problem, values = Problem(prior, self), np.atleast_2d(as_floats(points, "points"))
        if values.ndim != 2 or values.shape[1] != problem.prior.dim:
            raise ArgumentError(
                f"points must have shape (n, {problem.prior.dim}), got {values.shape}."
            )
        problem.noise.check(values)
        return problem.log_likelihood(values, evaluate(problem.model, self, values))


def _checked_stochastic(given: Any) -> bool | str:
    if given is None or isinstance(given, bool | np.bool_):
        return bool(given)
    if not (isinstance(given, str) and given == "mean"):
        raise ArgumentError(f'stochastic must be True, False or "mean", got {given!r}.')
    return given


def _derived_shapes(derived: Any) -> dict[str, list[int]]:
    if not isinstance(derived, str | Sequence | Mapping):
        raise ArgumentTypeError(f"derived must be names or a dict of shapes, got {derived!r}.")
    if not isinstance(derived, Mapping):
        derived = dict.fromkeys([derived] if isinstance(derived, str) else derived, ())
    return {
        str(name): [check_count(f"The shape of {name!r}", n, 1) for n in np.atleast_1d(shape)]
        for name, shape in derived.items()
    }

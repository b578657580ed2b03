"""What a run hands back."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._errors import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    SktorchWarning,
    UnknownNameError,
    check_count,
)
from sktorch._evaluation.pools import can_overlap
from sktorch._numerics.settings import own_arithmetic
from sktorch._problem import layout
from sktorch._problem.data import DataLayout, split
from sktorch._problem.model import Model
from sktorch._problem.problem import Problem
from sktorch._problem.seeds import seeds_of, takes_seed
from sktorch._results import (
    figures,
    inference_data,
    maps,
    measurements,
    plots,
    prediction,
    summary,
    worth,
    worth_plots,
)
from sktorch._results.curves import Curves
from sktorch._results.report import page
from sktorch._storage.results import load_record, save_record
from sktorch._types import Array, Plain

_MAX_PANELS = 200  # along a side, which would take an hour to draw


class Result:
    """Posterior samples, with the run's verdict on them. ``result[name]`` selects by name."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._drawing: measurements.Drawing | None = None
        #: Equally weighted samples in natural units, ``(n, d)``.
        self.samples: Array = record.samples
        #: The label of each column of ``samples``.
        self.names: list[str] = list(record.description.names)
        #: At each sample, ``(n,)``, with the Gaussian's normalizing constant.
        self.log_likelihood: Array = record.log_likelihood
        #: Each parameter's effective sample size, ``(d,)``; NaN if the run made no checks.
        self.ess: Array = record.ess
        #: The log of the marginal likelihood; NaN where no valid estimate exists.
        self.log_evidence: float = record.log_evidence
        #: Its standard error.
        self.log_evidence_error: float = record.log_evidence_error
        #: Whether the run reached the posterior and passed its checks.
        self.converged: bool = not record.failed_checks
        #: ``"converged"``, ``"not converged"``, or ``"approximate"``: the emulator's measured error
        #: is counted as noise, and fresh calls bore out its size.
        self.verdict: str = record.verdict
        #: False for the emulator's own samples: approximate ones, or those that ``tolerance`` took.
        self.exact: bool = record.exact
        #: The most that a mean of those is off, in standard deviations; 0 for exact samples, and
        #: infinite for approximate ones.
        self.bias_bound: float = record.bias_bound
        #: Whether the residuals look like the stated noise, with any discrepancy. None where that
        #: cannot be judged. It has no bearing on ``converged``.
        self.adequate: bool | None = None if record.adequacy is None else not record.adequacy.failed
        #: The factor by which the residuals suggest that each standard deviation is too small,
        #: ``(d,)``: 1 for a sound fit, and NaN where unknown.
        self.overconfidence: Array = (
            record.adequacy.overconfidence if record.adequacy else np.full(len(self.ess), np.nan)
        )
        #: For a stochastic model, how often the 90% intervals held, where held-out calls stood in
        #: for the data. Otherwise NaN.
        self.coverage: float = record.answer.coverage if record.answer else np.nan
        #: Why it has not converged, and anything else that its user should know.
        self.warnings: list[str] = [*record.failed_checks, *record.notes]
        #: Every call of the model, whatever for.
        self.n_calls: int = record.tally.calls
        #: The batches of calls that had to follow one another.
        self.n_rounds: int = record.tally.rounds
        #: The calls that failed, and were given zero likelihood. One that was repeated counts once.
        self.n_failed: int = sum(record.tally.failures.values())
        #: Wall time spent on the ``"model"``, on ``"training"`` and on ``"other"`` work.
        self.seconds: dict[str, float] = {
            kind: record.tally.seconds.get(kind, 0.0) for kind in ("model", "training", "other")
        }
        #: One dict per level, and per window of the final stage.
        self.history: list[Plain] = [dict(row) for row in record.history]

    @classmethod
    def _of_run(cls, record: Record, problem: Problem) -> "Result":
        """With the user's noise function at hand, if there is one."""
        result = cls(record)
        result._drawing = problem.noise.drawn if problem.noise.sees_missing else None
        return result

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_drawing": None}  # the user's function may not be picklable

    @own_arithmetic
    def predictive(self) -> Any:
        """Draws of new measurements, one for each sample, shaped like ``predictions``.

        Each is the model's output, plus the discrepancy given the data, plus noise. So where data
        are missing, these are the forecasts that a measurement should be compared with.
        """
        self._require_samples()
        description = self._record.description
        if description.data is None:
            raise ArgumentError("A plain log-likelihood has no data to predict.")
        measurements.warn_of_gaps(self._record, self._drawing)
        parts = split(description.data_sets, self._measured())
        return parts.get(None, parts)

    def _measured(self) -> Array:
        """The same, flattened, (n, size)."""
        return measurements.at_data(self._record, self._drawing)

    @cached_property
    def predictions(self) -> Any:
        """The model's output at each sample, ``(n, *data.shape)``.

        It is a dict for named data sets, and None without data.
        """
        description = self._record.description
        if description.data is None:
            return None
        parts = split(description.data_sets, self._record.predictions)
        return parts.get(None, parts)

    @cached_property
    def derived(self) -> dict[str, Array]:
        """The model's derived quantities at each sample, by name."""
        return self._record.derived

    @property
    def best(self) -> dict[str, Any]:
        """By name, the parameters with the highest posterior density of all the model's calls."""
        values = self._record.best
        if values is None:  # format 1 kept only the samples
            self._require_samples()
            log_densities = np.concatenate([draw.log_density(1) for draw in self._record.draws])
            values = self.samples[log_densities.argmax()]
        named = layout.split(self._record.description.parameters, values.copy())
        return {name: value if np.ndim(value) else float(value) for name, value in named.items()}

    def __getitem__(self, name: str) -> Array:
        """Samples of a parameter ``(n,)``, a block ``(n, size)`` or a derived quantity.

        With a discrepancy for each of k data sets, ``"discrepancy_std"`` is ``(n, k)``, and one
        set's is ``"discrepancy_std[name]"``. So is its length.
        """
        named = layout.split(self._record.description.parameters, self.samples) | self.derived
        named |= self._record.scales
        if (scales := self._record.discrepancy) is not None and scales.shape[1] > 2:
            named |= {"discrepancy_std": scales[:, ::2], "discrepancy_length": scales[:, 1::2]}
        if name in named:
            return named[name]
        if name in self.names:
            return self.samples[:, self.names.index(name)]
        raise UnknownNameError(f"No parameter is named {name!r}; there are {list(named)}.")

    def predict(
        self,
        function: Callable[[Any], Any],
        n: int = 200,
        pool: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        named: bool | None = None,
        vectorize: bool | None = None,
        noise: bool = False,
        points: Any = None,
        asynchronous: bool | None = None,
        progress: bool = True,
    ) -> Any:
        """Call another model, such as a new scenario, at ``n`` of the samples.

        Returns its outputs stacked along a first axis, or a dict of those. A failed call gives a
        row of NaN, and is counted in a warning. The same ``n`` always takes the same samples.

        Args:
            function: Anything that :class:`Likelihood` takes as a model.
            n: The number of calls.
            pool: As for :class:`Sampler`. The first call is made in this process.
            checkpoint: A file of its own, which keeps finished calls. If it exists, they continue.
            named: As for :class:`Likelihood`. By default, as the run's own model was called.
            vectorize: Likewise.
            noise: Give new measurements: add the noise, and a fresh draw of any discrepancy. With
                named data sets, the outputs must have their names.
            points: Where the outputs lie, as for :class:`Discrepancy`, or a dict of those by name.
                By default they are taken to span the range of the data's.
            asynchronous: Let free workers repeat overdue calls. By default, as the run did.
            progress: Show a bar on a terminal.
        """
        if not callable(function):
            raise ArgumentTypeError(f"The model must be callable, got {type(function).__name__}.")
        if points is not None and not noise:
            raise ArgumentError("points places the discrepancy, so it needs noise=True.")
        scenario = prediction.Scenario(function, named, vectorize)
        measuring = self._measuring(n, points) if noise else None
        if measuring:
            scenario = replace(scenario, check=measuring.check)
        sets, rows = self._predicted(scenario, n, pool, checkpoint, progress, asynchronous)
        rows = measuring.measured(sets, rows) if measuring else rows
        parts = split(sets, rows)
        return parts.get(None, parts)

    def _chosen(self, n: int) -> Array:
        """The rows (n,) of the samples that a prediction takes."""
        self._require_samples()
        order = np.random.default_rng(0).permutation(len(self.samples))
        return np.resize(order, check_count("n", n, 1))

    def _measuring(self, n: int, points: Any) -> measurements.NewMeasurements:
        return measurements.NewMeasurements(self._record, self._chosen(n), points, self._drawing)

    def _predicted(
        self,
        scenario: prediction.Scenario,
        n: int,
        pool: Any,
        checkpoint: Any,
        progress: bool,
        asynchronous: bool | None = None,
    ) -> tuple[list[Plain], Array]:
        """The form of the scenario's outputs, and their rows (n, width)."""
        self._require_samples()
        if self.verdict == "not converged":
            message = "This run has not converged, so its predictions may be wrong."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        own = self._record.description
        model = Model(
            scenario.forward,
            own.parameters,
            DataLayout([]),
            {},
            own.vectorize if scenario.vectorize is None else scenario.vectorize,
            own.named if scenario.named is None else scenario.named,
            () if own.whole is None else tuple(np.flatnonzero(own.whole).tolist()),
            bool(own.stochastic) and takes_seed(scenario.forward),
        )
        rows = self._chosen(n)
        seeds = seeds_of(own.captions.seed or 0, -1, len(rows))
        values = model.with_seeds(self.samples[rows], seeds)
        path = None if checkpoint is None else Path(checkpoint)
        tally = self._record.tally
        if asynchronous is None:
            asynchronous = tally.asynchronous and can_overlap(pool)
        calling = prediction.Calling(pool, asynchronous, tally.retries, own.stochastic)
        return prediction.predict(scenario, model, values, calling, path, progress)

    @own_arithmetic
    def sensitivity(self, target: Any) -> dict[str, float]:
        """Each prior entry's share in the posterior variance of ``target``, from 0 to 1.

        It is the share that knowing that entry exactly would remove. The shares sum to 1 only if
        the entries act apart and are independent in the posterior. It warns if all of them are
        within the error from chance correlations in the samples.

        Args:
            target: The name of a parameter, a derived quantity or a datum; or an array with a value
                for each sample, such as ``result.predictions[:, -1]``.
        """
        analysis = self._analysis()
        shares = analysis.sensitivity(analysis.target(target))
        if note := worth.chance_note(shares, "share"):
            warnings.warn(note, SktorchWarning, stacklevel=3)
        return dict(zip(shares.names, shares.values.tolist(), strict=True))

    @own_arithmetic
    def data_worth(self, target: Any) -> Any:
        """The share of the variance of ``target`` that measuring each missing datum would remove.

        It is in the data's shape, or a dict of those, with NaN where a datum has been measured.
        Each is for that one measurement alone, with its noise and any discrepancy, and averaged
        over what it might show. ``target`` and the warning are as for :meth:`sensitivity`.
        """
        analysis = self._analysis()
        shares = analysis.data_worth(analysis.target(target))
        note = (
            worth.chance_note(shares, "worth") if analysis.has_candidates else worth.NO_CANDIDATES
        )
        if note:
            warnings.warn(note, SktorchWarning, stacklevel=3)
        parts = split(self._record.description.data_sets, shares.values)
        # A complex datum is two measurements.
        parts = {name: np.minimum(own.real + own.imag, 1) for name, own in parts.items()}
        return parts.get(None, parts)

    def _analysis(self) -> worth.Analysis:
        self._require_samples()
        return worth.Analysis(self._record, self._drawing)

    @own_arithmetic
    def summary(self, *, max_rows: int | None = 20) -> str:
        """The verdict, the cost, and a table of estimates. Long blocks are cut to ``max_rows``."""
        return summary.summarize(self._record, self.derived, max_rows)

    @own_arithmetic
    def plot_corner(self, names: Sequence[str] | str | None = None, **options: Any) -> Any:
        """A matplotlib figure of the marginals and their 68% and 95% contours.

        Args:
            names: Parameters, blocks, entries such as ``"modes[3]"``, or derived quantities. By
                default up to eight parameters, from every name in turn; a note names the rest.
            options: Passed on to ``corner.corner``, such as ``truths`` or ``labels``.
        """
        self._require_samples()
        description, left_out = self._record.description, []
        if names is None:
            free = np.ptp(description.bounds, axis=1) > 0
            shown = layout.representatives(description.parameters, 8 + np.sum(~free).item())
            names = [self.names[k] for k in shown if free[k]][:8]
            left_out = [name for name in np.compress(free, self.names) if name not in names]
        chosen = {name: self[name] for name in ([names] if isinstance(names, str) else names)}
        if (count := sum(array[0].size for array in chosen.values())) > _MAX_PANELS:
            raise ArgumentError(
                f"{count:,} parameters are too many for a corner plot: use plot_field."
            )
        figure = figures.corner(self._record, chosen, options)
        if left_out:
            note = plots.as_text(f"Left out: {summary.listed(left_out)}")
            figure.text(0.98, 0.98, note, ha="right", va="top")
        return figure

    @own_arithmetic
    def plot_predictive(self, x: Any = None) -> Any:
        """A matplotlib figure of each data set and its predictions, against ``x``.

        ``x`` may hold numbers, dates or text, and is a dict for named data sets. By default it is
        the data's own labels.
        """
        self._require_samples()
        return figures.predictive(self._record, x, self._drawing)

    @own_arithmetic
    def plot_field(self, name: str | None = None) -> Any:
        """A matplotlib figure of a field's mean, its spread and three draws."""
        self._require_samples()
        fields = {one.name: one for one in self._record.description.fields}
        if not fields or name not in (None, *fields):
            raise UnknownNameError(f"No field is named {name!r}; there are {list(fields)}.")
        return maps.draw(fields[name or next(iter(fields))], self.samples)

    @own_arithmetic
    def plot_sensitivity(self, target: Any) -> Any:
        """A matplotlib figure of the largest shares of :meth:`sensitivity`."""
        analysis = self._analysis()
        shares = analysis.sensitivity(analysis.target(target), groups=True)
        return worth_plots.sensitivity(shares, target if isinstance(target, str) else "the target")

    @own_arithmetic
    def plot_data_worth(self, target: Any) -> Any:
        """A matplotlib figure of :meth:`data_worth`, against the data's own labels."""
        analysis = self._analysis()
        shares = analysis.data_worth(analysis.target(target))
        if not analysis.has_candidates:
            raise ArgumentError(worth.NO_CANDIDATES)
        name = target if isinstance(target, str) else "the target"
        return worth_plots.data_worth(shares, Curves.of(self._record), name)

    @own_arithmetic
    def plot_progress(self) -> Any:
        """A matplotlib figure of the temperature and the diagnostics, against model calls."""
        return plots.progress(self.history)

    @own_arithmetic
    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, or an ``xarray.DataTree`` under ArviZ 1.x.

        ``posterior`` holds the parameters and derived quantities, and ``sample_stats`` the total
        log-likelihood. The variable ``y`` is the model's output in ``predictions``, that output
        with noise and any discrepancy in ``posterior_predictive``, and the data in
        ``observed_data``. Named data sets take the place of ``y``, and the data's labels become
        coordinates.
        """
        self._require_samples()
        description = self._record.description
        groups = {
            "posterior": layout.split(description.parameters, self.samples)
            | self.derived
            | self._record.scales,
            "sample_stats": {"total_log_likelihood": self.log_likelihood},
        }
        if description.data is not None:
            groups["predictions"] = split(description.data_sets, self._record.predictions)
            groups["posterior_predictive"] = split(description.data_sets, self._measured())
        return inference_data.convert(self._record, groups)

    @own_arithmetic
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the verdict, estimates, figures and cost."""
        text = page(self._record, {}, self._drawing)
        Path(path).expanduser().write_text(text, encoding="utf-8")

    def _require_samples(self) -> None:
        if not len(self.samples):
            raise ArgumentError("The run was stopped before it had any samples.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file of plain data."""
        save_record(self._record, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Open a saved result, or the checkpoint of a live or stopped run. No model is needed."""
        return cls(load_record(Path(path).expanduser()))

    def _repr_html_(self) -> str:
        return summary.as_html(self.summary())

    def __repr__(self) -> str:
        n, d = self.samples.shape
        return f"<Result: {n} samples of {d} parameters, {self.verdict}>"

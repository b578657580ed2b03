"""What a result needs to know of its problem, with no reference to the model."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from sktorch._problem import layout
from sktorch._problem.arrangement import Arrangement, arrangements
from sktorch._problem.captions import Captions
from sktorch._problem.data import DataSet
from sktorch._problem.discrepancy import Process, scale_names
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.problem import Problem
from sktorch._types import Array, Plain, Rng

_PRIOR_DRAWS = 2000
_LISTED = 100  # parameters of one group; more are shown as one
#: The 16%, 50% and 84% points of a standard normal.
MIDDLE_SCORES = special.ndtri([0.16, 0.5, 0.84])
_TABLE_SCORES = np.linspace(-8, 8, 33)
_MOST_TABULATED = 2000  # parameters


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    columns: Array
    places: Array | None  #: (len(columns), k)


def folded(fields: list[Field]) -> Array:
    """The columns of all their values."""
    return np.concatenate([np.zeros(0, int), *(one.columns for one in fields)])


@dataclass(frozen=True, eq=False)
class Description:
    parameters: dict[str, list[int]]  #: shapes by name
    derived: dict[str, list[int]]
    data: Array | None
    noise: Noise | None  #: if it is known
    bounds: Array
    periodic: Array
    prior_quantiles: Array  #: (3, d), at 16%, 50% and 84%
    replicates: bool = False  #: whether the particles' ``noise`` is a draw of the data
    sets: list[Plain] = field(default_factory=list)  #: the form of each data set
    owners: Array | None = None  #: the parameter that each coordinate stands for, if not its own
    log_mass_error: float = 0.0  #: of the prior's normalization
    n_reused: int = 0  #: calls from elsewhere
    n_starts: int = 0  #: points that the user gave
    prior_draws: Array | None = None  #: (n, d), for figures
    whole: Array | None = None  #: the parameters that the model gets as whole numbers
    scales: dict[str, str] = field(default_factory=dict)  #: such as log10, where the name omits it
    named: bool = False  #: how the model is called
    vectorize: bool = False
    censored: Array | None = None  #: (size,), -1 or 1 where a datum is only a limit
    captions: Captions = field(default_factory=Captions)
    fields: list[Field] = field(default_factory=list)
    dropped: Array | None = None  #: the data that screening has left out, once it has been done
    #: The prior's quantiles at ``_TABLE_SCORES``, (33, k), for the k parameters outside fields.
    prior_table: Array | None = None
    processes: list[Process] = field(default_factory=list)  #: if there is a discrepancy
    groups: list[Arrangement] = field(default_factory=list)  #: an importer's data sets
    stated_levels: Array | None = None  #: (size,), known noise levels, if some data are missing
    has_ranges: bool = False  #: whether some data are targets that a prediction must lie within
    stochastic: bool | str = False  #: True or "mean"

    @staticmethod
    def of(problem: Problem, rng: Rng) -> "Description":
        prior = problem.prior
        space = prior._space
        n = min(_PRIOR_DRAWS, max(space.affordable(5 * _PRIOR_DRAWS) // 5, 32))
        draws = prior.sample(n, seed=int(rng.integers(2**32)))
        fields = [
            Field(group.name, group.values, group.places)
            for group in space.groups
            if group.places is not None or len(group.values) > _LISTED
        ]
        listed = np.delete(np.arange(prior.dim), folded(fields))
        table = space.quantiles(draws, _TABLE_SCORES)
        return Description(
            parameters=space.shapes,
            derived={name: list(shape) for name, shape in problem.model.derived.items()},
            data=problem.data,
            noise=problem.noise.known,
            bounds=prior.bounds,
            periodic=space.angles,
            prior_quantiles=space.quantiles(draws, MIDDLE_SCORES),
            replicates=problem.noise.keeps_replicates,
            prior_draws=draws,
            whole=space.whole,
            scales=prior._scales,
            named=problem.model.named,
            vectorize=problem.model.vectorize,
            censored=problem.censored,
            sets=problem.sets,
            captions=problem.captions,
            owners=space.owners,
            log_mass_error=space.log_mass_error,
            fields=fields,
            prior_table=table[:, listed] if len(listed) <= _MOST_TABULATED else None,
            processes=problem.processes,
            groups=problem.groups,
            stated_levels=problem.stated_levels,
            has_ranges=problem.noise.has_ranges(draws),
            stochastic=problem.stochastic,
        )

    def without(self, dropped: Array, problem: Problem) -> "Description":
        """For the ``problem`` that is left once these data are ``dropped``."""
        return replace(
            self,
            data=problem.data,
            noise=problem.noise.known,
            censored=problem.censored,
            replicates=problem.noise.keeps_replicates,
            captions=replace(self.captions, pest=problem.captions.pest),
            dropped=dropped,
            processes=problem.processes,
        )

    @cached_property
    def names(self) -> list[str]:
        return layout.labels(self.parameters)

    def shown(self, name: str) -> str:
        """With its scale, as in ``log10(gain)``."""
        return f"{self.scales[name]}({name})" if name in self.scales else name

    @cached_property
    def labels(self) -> list[str]:
        return [self.shown(name) for name in self.names]

    @cached_property
    def entries(self) -> list[str]:
        """The prior's entry that each parameter belongs to."""
        return [name for name, shape in self.parameters.items() for _ in range(math.prod(shape))]

    def with_unit(self, column: int) -> str:
        unit = self.captions.units.get(self.entries[column])
        return self.labels[column] + (f" ({unit})" if unit else "")

    @property
    def data_sets(self) -> list[Plain]:
        """Format 1 had one, and no labels."""
        plain = DataSet(None, () if self.data is None else self.data.shape)
        return self.sets or [plain.described()]

    @cached_property
    def arrangements(self) -> list[Arrangement]:
        """Where the entries of each data set lie."""
        own = [process.arrangement for process in self.processes]
        return own or self.groups or arrangements(self.data_sets)

    @property
    def scale_names(self) -> list[str]:
        """Of the columns that a discrepancy adds to the values."""
        return scale_names(self.processes)

    def unwrapped(self, samples: Array) -> Array:
        """With each angle cut opposite its mean, so that a mode on the wrap reads as one."""
        samples = samples.copy() if self.periodic.any() else samples
        for column in np.flatnonzero(self.periodic):
            low, period = self.bounds[column, 0], np.ptp(self.bounds[column])
            phase = np.exp(2j * np.pi * (samples[:, column] - low) / period)
            centre = np.angle(phase.mean()) % (2 * np.pi)
            angle = centre + np.angle(phase * np.exp(-1j * centre))
            samples[:, column] = low + period * angle / (2 * np.pi)
        return samples

    @np.errstate(all="ignore")
    def normal_scores(self, values: Array) -> Array:
        """Φ⁻¹(F(x)) for ``values`` (n, d), where F is each one's prior CDF. NaN for a fixed one.

        In a field, and in formats before 4, F is taken to be normal on each side of the median.
        """
        low, middle, high = self.prior_quantiles
        scale = np.where(values < middle, middle - low, high - middle)
        scale = np.where(scale > 0, scale, (high - low) / 2)
        scores = MIDDLE_SCORES[-1] * (values - middle) / np.where(high > low, scale, np.nan)
        listed = np.delete(np.arange(len(middle)), folded(self.fields))
        for k, quantiles in (
            () if self.prior_table is None else zip(listed, self.prior_table.T, strict=True)
        ):
            if high[k] > low[k]:
                scores[:, k] = _interpolated_scores(quantiles, values[:, k])
        return scores


def _interpolated_scores(quantiles: Array, values: Array) -> Array:
    """The normal scores of ``values`` (n,), from one parameter's column of the prior's table."""
    is_known = np.isfinite(quantiles)
    nodes, which = np.unique(quantiles[is_known], return_inverse=True)
    # A discrete value holds over a range of scores, and takes their middle.
    scores = np.bincount(which, _TABLE_SCORES[is_known]) / np.bincount(which)
    if len(nodes) < 2:
        return np.full(len(values), np.nan)
    inner = values.clip(nodes[0], nodes[-1])
    slopes = np.diff(scores) / np.diff(nodes)
    beyond = (values - inner) * np.where(values < inner, slopes[0], slopes[-1])
    # Inverting the quantile function is steadier than fitting a CDF that is steep at a bound.
    fine = np.linspace(scores[0], scores[-1], 40 * len(nodes))
    return np.interp(inner, interpolate.PchipInterpolator(scores, nodes)(fine), fine) + beyond

"""What a result needs to know of its problem, with no reference to the model."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sktorch._problem import layout
from sktorch._problem.captions import Captions
from sktorch._problem.data import DataSet
from sktorch._problem.noise import Noise
from sktorch._problem.problem import Problem
from sktorch._types import Array, Plain, Rng

_PRIOR_DRAWS = 2000
_LISTED = 100  # parameters of one group; more are shown as one


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    columns: Array
    places: Array | None  #: (len(columns), k)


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

    @staticmethod
    def of(problem: Problem, rng: Rng) -> "Description":
        prior = problem.prior
        n = min(_PRIOR_DRAWS, max(problem.space.affordable(5 * _PRIOR_DRAWS) // 5, 32))
        draws = prior.sample(n, seed=int(rng.integers(2**32)))
        return Description(
            parameters=problem.space.shapes,
            derived={name: list(shape) for name, shape in problem.model.derived.items()},
            data=problem.data,
            noise=problem.known_noise,
            bounds=prior.bounds,
            periodic=problem.space.angles,
            prior_quantiles=problem.space.quantiles(draws, [0.16, 0.5, 0.84]),
            replicates=problem.keeps_replicates,
            prior_draws=draws,
            whole=problem.space.whole,
            scales=prior._scales,
            named=problem.model.named,
            vectorize=problem.model.vectorize,
            censored=problem.censored,
            sets=problem.sets,
            owners=problem.space.owners,
            log_mass_error=problem.space.log_mass_error,
            fields=[
                Field(group.name, group.values, group.places)
                for group in problem.space.groups
                if group.places is not None or len(group.values) > _LISTED
            ],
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

"""What a likelihood states, apart from any prior. The public ``Likelihood`` fills it in."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sktorch._problem.arrangement import Arrangement
from sktorch._problem.captions import Captions
from sktorch._problem.data import DataLayout
from sktorch._problem.discrepancy import Stated
from sktorch._problem.noise.choice import Choices
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.weighted import OneSided, ScaledLevels
from sktorch._types import Array


@dataclass(frozen=True)
class Screening:
    """Leaves out the data that conflict with the prior, as a PEST problem may ask."""

    #: From the outputs (n, size) at draws of the prior to the places of those data.
    conflicts: Callable[[Array], Array]
    #: From such places to the same likelihood without them.
    without: Callable[[Array], "Specification"]


class Specification:
    _forward: Any
    _vectorize: bool
    _named: bool
    _reject: bool
    _timeout: float | None
    _retries: int = 0
    _derived: dict[str, list[int]]
    _layout: DataLayout
    _data: Array | None
    _censored: Array | None
    _noise: Choices
    _known_noise: Noise | None
    _built_noise: ScaledLevels | OneSided | None = None  #: by an importer, in place of ``_noise``
    _stochastic: bool | str = False  #: True or "mean"
    _discrepancy: Stated | None = None
    _groups: list[Arrangement] | None = None  #: an importer's data sets, within its one array
    #: The same problem as formats 1 to 3 read it, if they read it otherwise. Their runs go on so.
    _as_released: Callable[[], "Specification"] | None = None
    _screening: Screening | None = None
    _log_jacobian: float  #: of a transformation that the data have been through
    _sources: dict[str, Path]  #: the files that define the model, by the names that users know
    _files: dict[str, Path]  #: further ones, which a report lists
    _captions: Captions
    _computed: Callable[[Array], Array] | None  #: the derived quantities, if they need no call

"""The noise that a project file can state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

FAMILIES = ("normal", "lognormal", "student", "laplace", "poisson")


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Each of ``level`` and ``relative`` is a number or a parameter's name; ``level`` may vary."""

    family: str
    level: Any
    relative: Any
    dof: float

    @property
    def is_plain(self) -> bool:
        return self.family == "normal" and not self.relative

    @property
    def parameters(self) -> set[str]:
        return {one for one in (self.level, self.relative) if isinstance(one, str)}

    def __call__(self, prediction: Any, p: dict[str, Any]) -> Any:
        import torch

        def value(level: Any) -> Any:
            if isinstance(level, str):
                return p[level]
            return torch.tensor(np.nan_to_num(1.0 * level, nan=1.0))

        kinds = torch.distributions
        if self.family == "poisson":
            return kinds.Poisson(prediction)
        scale = value(self.level)
        if self.relative:
            scale = torch.hypot(scale, value(self.relative) * prediction)
        if self.family == "normal":
            return kinds.Normal(prediction, scale)
        if self.family == "lognormal":
            return kinds.LogNormal(prediction.log(), scale)
        if self.family == "laplace":
            return kinds.Laplace(prediction, scale / 2**0.5)
        return kinds.StudentT(self.dof, prediction, scale)

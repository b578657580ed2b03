"""A PEST model, the run's own or another, at the parameters of a run."""

from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.captions import series_of
from sktorch._interfaces.pest.control import Control
from sktorch._interfaces.pest.model import PestModel
from sktorch._problem.labels import Axis, Labelled
from sktorch._programs.runner import Program


class PestScenario(PestModel):
    """The model of ``control``, which takes the parameters of the run of ``calibrated`` by name.

    A parameter keeps the value in ``control`` if the run did not vary it, or if only ``control``
    fixes it. The output is the observations of ``control``, with their names.
    """

    def __init__(self, calibrated: Control, control: Control, command: str | None) -> None:
        super().__init__(control, command)
        self.series = series_of(control.observations.measured())
        self._calibrated = run = calibrated.parameters
        kinds = [row["partrans"].lower() for row in calibrated.rows]
        places = {name: k for k, name in enumerate(run.names.tolist()) if run.sources[k] >= 0}
        for row in control.rows:
            name = row["label"].lower()
            if name in places and row["partrans"].lower() == "fixed" != kinds[places[name]]:
                del places[name]
        #: For each of its parameters, the place of the run's that sets it, or -1.
        self._places = np.array([places.get(name, -1) for name in self.parameters.names.tolist()])
        if np.all(self._places < 0):
            raise ArgumentError(
                f"{control.path.name} takes none of the parameters that {calibrated.path.name} "
                "adjusts, so every sample would give the same."
            )

    def __call__(self, parameters: Any, seed: int | None = None) -> Labelled:
        sampled = self._calibrated.every(np.asarray(parameters, float))[self._places]
        is_sampled = self._places >= 0
        values = np.where(is_sampled, sampled, self.parameters.initial)
        values = np.where(is_sampled, sampled, self.parameters.following(values))
        return Labelled(Program.__call__(self, values), [Axis("observation", self._names)])

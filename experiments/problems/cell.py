"""A lithium-ion cell: PyBaMM's SPMe, against the discharges of Ai et al. (2020)."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from experiments.problems.benchmark import Array
from sktorch._errors import import_extra

RATES = (0.5, 1, 2)  # of discharge, in C
_AMPERES = 2.28  # at 1C
_CUT_OFF = 3.0  # volts
_SCALED = {
    "negative_diffusivity": "Negative particle diffusivity [m2.s-1]",
    "positive_diffusivity": "Positive particle diffusivity [m2.s-1]",
    "exchange_current": "Negative electrode exchange-current density [A.m-2]",
    "negative_material": "Negative electrode active material volume fraction",
    "positive_material": "Positive electrode active material volume fraction",
}
PRIOR = {
    **dict.fromkeys(list(_SCALED)[:3], stats.lognorm(1)),
    **dict.fromkeys(list(_SCALED)[3:], stats.uniform(0.85, 0.25)),
    "resistance": stats.uniform(0, 0.03),
    "sigma": stats.loguniform(0.001, 0.1),
}


def discharge(folder: Path, rate: float) -> tuple[Array, Array]:
    """The measured seconds and volts."""
    seconds, volts = np.loadtxt(folder / f"discharge-{rate:g}C.csv", delimiter=",", skiprows=1).T
    return seconds, volts


@cache
def _simulation() -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    pybamm = import_extra("pybamm", "cell")
    values = pybamm.ParameterValues("Ai2020")

    def times(factor: Any, stated: Any) -> Any:
        return (lambda *state: factor * stated(*state)) if callable(stated) else factor * stated

    values.update({key: times(pybamm.InputParameter(n), values[key]) for n, key in _SCALED.items()})
    values["Contact resistance [Ohm]"] = pybamm.InputParameter("resistance")
    values["Current function [A]"] = pybamm.InputParameter("current")
    model = pybamm.lithium_ion.SPMe({"contact resistance": "true"})
    mesh = {"x_n": 10, "x_s": 5, "x_p": 10, "r_n": 10, "r_p": 10}
    return pybamm.Simulation(model, parameter_values=values, var_pts=mesh)


def voltage(x: Array, rate: float, seconds: Array) -> Array:
    """At those ``seconds`` of a discharge, for parameters in the order of ``PRIOR``."""
    inputs = dict(zip(list(PRIOR)[:-1], x, strict=False)) | {"current": _AMPERES * rate}
    solution = _simulation().solve([0, seconds[-1]], inputs=inputs)
    is_running = seconds <= solution.t[-1]
    return np.where(is_running, solution["Voltage [V]"](seconds * is_running), _CUT_OFF)

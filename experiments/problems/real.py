"""Published models with real data, run by their own packages."""

import csv
import types
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy import stats

from experiments.problems.benchmark import Array, Benchmark, load
from sktorch import from_petab
from sktorch._errors import import_extra

PETAB_MODELS = {
    "boehm": "Boehm_JProteomeRes2014",
    "bruno": "Bruno_JExpBot2016",
    "crauste": "Crauste_CellSystems2017",
    "crauste-fit": "Crauste_CellSystems2017",  # begun from its published fit
    "rahman": "Rahman_MBS2016",
    "armistead": "Armistead_CellDeathDis2024",
    "sneyd": "Sneyd_PNAS2002",
}
#: For those without a reference, the log-likelihood of the published fit.
_PUBLISHED = {"Crauste": -191.0, "Rahman": -21.2, "Armistead": 301.9, "Sneyd": 319.8}


def _reference(name: str) -> dict[str, Any]:
    arrays = load(name)
    return {key: arrays[key][()] for key in ("mean", "var", "log_evidence")}


@cache
def _compiled_hymod() -> Any:
    """spotpy's own functions, compiled, since the default needs 50,000 calls."""
    module = import_extra("spotpy.examples.hymod_python.hymod", "real")
    names = dict(vars(module))
    for name in ("power", "linres", "excess"):
        names[name] = numba.njit(types.FunctionType(names[name].__code__, names))
    # The list of quick tanks starts as whole numbers, which compiled code would keep so.
    code = module.hymod.__code__
    floats = tuple((0.0,) * 3 if c == (0, 0, 0) else c for c in code.co_consts)
    return numba.njit(types.FunctionType(code.replace(co_consts=floats), names))


def hymod() -> Benchmark:
    """Rainfall and runoff: 1,461 daily discharges, from spotpy's example."""
    setup = import_extra("spotpy.examples.spot_setup_hymod_python", "real").spot_setup()
    rain, evaporation, data = map(np.array, (setup.Precip, setup.PET, setup.evaluation()))

    def forward(x: Array) -> Array:
        runs = [_compiled_hymod()(rain, evaporation, *row[:5]) for row in x]
        return setup.Factor * np.array(runs)[:, -len(data) :]

    bounds = {
        "cmax": (1, 500),
        "bexp": (0.1, 2),
        "alpha": (0.1, 0.99),
        "Ks": (0.001, 0.1),
        "Kq": (0.1, 0.99),
    }
    prior = {name: stats.uniform(low, high - low) for name, (low, high) in bounds.items()}
    prior["sigma"] = stats.loguniform(0.1, 100)
    return Benchmark(prior, forward, data, "sigma", _reference("hymod"), compared=np.asarray)


def hymod_plain() -> Benchmark:
    return replace(hymod(), plain=True)


def hymod_memory() -> Benchmark:
    """With autoregressive noise, given by ``noise=``. It has no reference."""
    import torch

    problem = hymod()
    data = torch.tensor(problem.data)

    def noise(prediction: torch.Tensor, p: dict[str, torch.Tensor]) -> Any:
        before = torch.nn.functional.pad((data - prediction)[:-1], (1, 0))
        return torch.distributions.Normal(prediction + p["rho"] * before, p["sigma"])

    prior = problem.distributions | {"rho": stats.uniform(0, 1)}
    return Benchmark(prior, problem.forward, problem.data, noise, {}, noise_argument="noise")


def hymod_normal() -> Benchmark:
    """The same density as hymod's, given by ``noise=``."""
    import torch

    def noise(prediction: torch.Tensor, p: dict[str, torch.Tensor]) -> Any:
        return torch.distributions.Normal(prediction, p["sigma"])

    return replace(hymod(), noise_std=noise, noise_argument="noise")


def hd164922() -> Benchmark:
    """Two planets in 401 radial velocities from three instruments, from radvel's example."""
    radvel = import_extra("radvel", "real")
    table = np.genfromtxt(
        Path(radvel.DATADIR) / "164922_fixed.txt", names=True, dtype=None, encoding="ascii"
    )
    times = table["time"] - 2_456_000
    instrument = np.array(["kja".index(name) for name in table["tel"]])

    def planet(period: float, conjunction: float, e: float, omega: float, k: float) -> Array:
        periastron = radvel.orbit.timetrans_to_timeperi(conjunction, period, e, omega)
        return radvel.kepler.rv_drive(times, np.array([period, periastron, e, omega, k]))

    def forward(x: Array) -> Array:
        return np.array([planet(*p[:5]) + planet(*p[5:10]) + p[10 + instrument] for p in x])

    def compared(x: Array) -> Array:
        angles = x[:, [3, 8]]
        return np.hstack([np.delete(x, [3, 8], axis=1), np.cos(angles), np.sin(angles)])

    prior: dict[str, Any] = {}
    for name, period, conjunction in ("b", (1000, 400), (200, 1200)), ("c", (75, 1.5), (240, 75)):
        prior |= {
            f"P_{name}": stats.uniform(*period),
            f"tc_{name}": stats.uniform(*conjunction),
            f"e_{name}": stats.beta(0.867, 3.03),
            f"omega_{name}": stats.uniform(-np.pi, 2 * np.pi),
            f"K_{name}": stats.uniform(0, 20),
        }
    prior |= {f"gamma_{name}": stats.norm(0, 10) for name in "kja"}
    prior |= {f"jitter_{name}": stats.uniform(0, 10) for name in "kja"}
    return Benchmark(
        prior,
        forward,
        table["mnvel"],
        lambda x: np.hypot(table["errvel"], x[:, 13 + instrument]),
        _reference("hd164922") | {"tail": (7, 0.45, 0.06, 0.10)},
        periodic=("omega_b", "omega_c"),
        compared=compared,
    )


def petab_model(name: str, folder: Path) -> Benchmark:
    """``folder`` holds the Benchmarking-Initiative's PEtab problems, each in a folder."""
    model = PETAB_MODELS[name]
    prior, likelihood = from_petab(folder / model / f"{model}.yaml")
    predict, (kind, noise), data = likelihood._forward, likelihood._noise[0], likelihood._data
    assert data is not None
    bounds, best = zip(prior.names, prior.bounds, strict=True), _PUBLISHED.get(model.split("_")[0])
    by_row = kind == "noise_std" and callable(noise)
    return Benchmark(
        {name: stats.uniform(low, high - low) for name, (low, high) in bounds},
        lambda x: np.array([predict(row) for row in x]),
        data,
        (lambda x: np.array([noise(row) for row in x])) if by_row else noise,
        {"best": best - likelihood._log_jacobian} if best else _reference(name),
        compared=np.asarray,
        start=published_fit(name, folder) if name.endswith("-fit") else None,
        noise_argument=kind,
    )


def published_fit(name: str, folder: Path) -> dict[str, float]:
    model = PETAB_MODELS[name]
    with (folder / model / f"parameters_{model}.tsv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["estimate"] == "1"]
    return {row["parameterId"]: np.log10(float(row["nominalValue"])) for row in rows}

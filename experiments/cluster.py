"""Wall time on an uneven cluster, with and without ``asynchronous``."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import sktorch
from experiments import grid
from experiments.battery import QUICK
from experiments.methods.case import Case
from experiments.methods.ours import TOLERANCE
from experiments.problems.aquifer import NOISE, OBSERVED, Aquifer
from experiments.problems.benchmark import Array, is_right
from experiments.rows import Row
from experiments.simulated_pool import SimulatedPool
from experiments.verdict_tables import Table, verdict

NIST = ("BoxBOD", "Eckerle4", "Gauss3", "Kirby2", "Nelson", "Rat43")
SUITES = ("nist", "aquifer", "lost", "dask", "battery")
_AQUIFER_CALLS = 1000
_MAX_CALLS = 20_000
_DASK_MEDIAN = 4.0  # seconds


@dataclass(frozen=True)
class Setting:
    """One run."""

    suite: str
    problem: str
    asynchronous: bool
    seed: int
    n_workers: int = 128
    exact: bool = False
    lost: float = 0.0  #: the share of the calls that give NaN by chance


def settings(suite: str, seeds: int) -> list[Setting]:
    """Those of one of the ``SUITES``."""
    both = list(product(range(seeds), (True, False)))
    match suite:
        case "nist":
            axes = product(both, NIST, (False, True))
            return [Setting(suite, name, a, seed, exact=exact) for (seed, a), name, exact in axes]
        case "aquifer":
            return [Setting(suite, suite, a, seed, n) for (seed, a), n in product(both, (128, 16))]
        case "lost":
            shares = product(range(seeds), NIST, (0.0, 0.1))
            return [Setting(suite, name, False, seed, 16, lost=lost) for seed, name, lost in shares]
        case "dask":
            return [Setting(suite, "Rat43", True, seed) for seed in range(seeds)]
    names = [name for name in QUICK if name != "rahman"]  # which reaches the cap either way
    return [Setting(suite, name, a, seed) for (seed, a), name in product(both[:2], names)]


def jobs(done: list[Row], wanted: list[Setting], files: grid.Files) -> list[Any]:
    """Those that are not ``done``, and whose files have been given."""
    have = {Setting(*(row[field.name] for field in fields(Setting))) for row in done}
    left = (one for one in wanted if one not in have and not files.lacking(one.problem))
    return [partial(run, one, files) for one in left]


def _problem(
    setting: Setting, files: grid.Files
) -> tuple[sktorch.Prior, sktorch.Likelihood, Callable[[sktorch.Result], Row]]:
    """With what judges a result."""
    if setting.problem == "aquifer":
        aquifer = Aquifer(40, 1.0, setting.seed % 3)
        data = np.r_[aquifer.data, [np.nan] * 5]
        likelihood = sktorch.Likelihood(aquifer.outputs, data, noise_std=NOISE)
        prior = Aquifer(40, 1.0).prior
        return prior, likelihood, lambda r: aquifer.errors(r.samples, r.predictions[:, OBSERVED:])
    problem = grid.make_problem(Case(setting.problem, "", data_seed=None), files)
    problem.forward(problem.prior.sample(2, seed=0))  # compiles it, if it is compiled

    def judged(result: sktorch.Result) -> Row:
        return {"right": is_right(problem.bias(result.samples, None))}

    # A cluster's calls are made one at a time.
    if problem.plain:
        plain = sktorch.Likelihood.from_log_likelihood(partial(_one_point, problem.log_likelihood))
        return problem.prior, plain, judged
    noise: Any = problem.noise_std
    if callable(noise) and problem.noise_argument == "noise_std":
        noise = partial(_one_point, noise)
    forward = partial(_one_point, problem.forward)
    likelihood = sktorch.Likelihood(forward, problem.data, **{problem.noise_argument: noise})
    return problem.prior, likelihood, judged


def _one_point(forward: Callable[[Array], Array], values: Array) -> Any:
    return forward(values[None])[0]


def _flaky(forward: Any, share: float, rng: np.random.Generator, values: Array) -> Any:
    return np.nan if rng.random() < share else forward(values)


def _sleeping(forward: Any, values: Array) -> Any:
    pool = SimulatedPool(1, np.random.default_rng().integers(2**31).item(), _DASK_MEDIAN)
    time.sleep(pool.duration(values))
    return forward(values)


def _fitted(setting: Setting, prior: Any, likelihood: Any, pool: Any) -> sktorch.Result:
    sampler = sktorch.Sampler(
        prior,
        likelihood,
        emulator=True,
        pool=pool,
        asynchronous=setting.asynchronous,
        seed=setting.seed,
    )
    return sampler.run(
        tolerance=None if setting.exact else TOLERANCE,
        max_calls=_AQUIFER_CALLS if setting.problem == "aquifer" else _MAX_CALLS,
        progress=False,
    )


def _on_dask(setting: Setting, prior: Any, likelihood: Any) -> tuple[sktorch.Result, Row]:
    """On two worker processes, whose threads sleep for as long as the simulated calls take."""
    from distributed import Client, LocalCluster

    likelihood._forward = partial(_sleeping, likelihood._forward)
    options: Any = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    threads = setting.n_workers // 2
    with (
        LocalCluster(n_workers=2, threads_per_worker=threads, **options) as cluster,
        Client(cluster) as client,
    ):
        start = time.monotonic()
        result = _fitted(setting, prior, likelihood, client)
        return result, {"wall": (time.monotonic() - start) / _DASK_MEDIAN}


def run(setting: Setting, files: grid.Files) -> Row:
    """One row."""
    with warnings.catch_warnings(action="ignore"):
        prior, likelihood, judged = _problem(setting, files)
        if setting.lost:
            rng = np.random.default_rng([setting.seed, 3])
            likelihood._forward = partial(_flaky, likelihood._forward, setting.lost, rng)
        if setting.suite == "dask":
            result, times = _on_dask(setting, prior, likelihood)
        else:
            pool = SimulatedPool(setting.n_workers, setting.seed)
            result = _fitted(setting, prior, likelihood, pool)
            times = {"wall": pool.elapsed, "busy": pool.busy_share}
    costs = {"calls": result.n_calls, "rounds": result.n_rounds, "converged": result.converged}
    own = result.seconds["training"] + result.seconds["other"]
    return asdict(setting) | times | costs | {"own_seconds": own} | judged(result)


def _median(group: list[Row], key: str, form: str) -> str:
    found = [row[key] for row in group if key in row]
    return format(np.median(found), form) if found else "–"


def _accuracy(group: list[Row]) -> str:
    if "shift" in group[0]:
        return f"shift {_median(group, 'shift', '.2f')}"
    verdicts = list(map(verdict, group))
    return ", ".join(f"{verdicts.count(name)} {name}" for name in sorted(set(verdicts)))


def table(found: list[Row]) -> Table:
    """Medians over the seeds; and for the battery and the lost calls, over the problems too."""
    yield ["Problem", "Goal", "Workers", "Asynchronous", "Wall time", "Busy", "Calls", "Result"]
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in found:
        names = {
            "battery": "The quick battery",
            "lost": f"All six, {row['lost']:.0%} of calls lost",
            "dask": f"{row['problem']}, on Dask",
        }
        goal = "exact" if row["exact"] else "1,000 calls" if "shift" in row else "tolerance"
        name = names.get(row["suite"], row["problem"])
        key = SUITES.index(row["suite"]), goal, name, row["n_workers"], row["asynchronous"]
        groups.setdefault(key, []).append(row)
    for (_, goal, name, n_workers, asynchronous), group in sorted(groups.items()):
        yield [
            *(name, goal, n_workers, "yes" if asynchronous else "no"),
            _median(group, "wall", ".1f"),
            _median(group, "busy", ".0%"),
            _median(group, "calls", ",.0f"),
            _accuracy(group),
        ]

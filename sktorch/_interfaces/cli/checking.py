"""``sktorch check``: what can be known of a project from its files and one call."""

import copy
import time
import warnings

import click
import numpy as np

from sktorch._errors import ArgumentError, ChangedProblemError
from sktorch._evaluation.choice import evaluate
from sktorch._interfaces.cli import forecast_rows
from sktorch._interfaces.cli.project import Project
from sktorch._likelihood import Likelihood
from sktorch._problem.data import datum_name
from sktorch._problem.problem import Problem
from sktorch._progress import duration, expected_calls
from sktorch._results.phi import phi_table
from sktorch._results.summary import aligned
from sktorch._types import Array

_SHOWN = 12  # data, or as many as give each column of each set two
_MAX_COLUMNS = 12


def check(project: Project) -> ChangedProblemError | None:
    """Returns what keeps the project from continuing its run."""
    sampler = project.sampler()
    sampler.tolerance = project.limits.get("tolerance")
    setup, point = sampler._run.setup, _middle(project)
    problem = setup.problem
    for read_scenario in project.scenarios.values():
        read_scenario()
    if change := _change(project):
        warnings.warn(change.change, stacklevel=1)
    click.echo(f"Calling the model near the middle of the prior: {problem.model.describe(point)}")
    start = time.perf_counter()
    seeded = problem.model.with_seeds(point[None], np.ones(1))
    outputs = evaluate(problem.model, _strict(project), seeded)
    seconds = time.perf_counter() - start
    if problem.data is not None:
        names = {k: datum_name(problem.sets, k) for k in _shown(problem).tolist()}
        width = max(28, *map(len, names.values()))
        click.echo(f"\n{'':<{width}}{'data':>14}{'model':>14}")
        for k, name in names.items():
            side = "" if problem.censored is None else ("", ">", "<")[int(problem.censored[k])]
            datum = f"{side}{problem.data.flat[k]:.6g}"
            click.echo(f"{name:<{width}}{datum:>14}{outputs[0, k]:>14.6g}")
    if problem.failed(outputs)[0]:
        warnings.warn(
            "The model gave NaN or infinity there, which means zero likelihood.", stacklevel=1
        )
    elif project.is_pest:
        click.echo(f"\n{_phi(project, outputs)}")
    calls, workers = expected_calls(setup, bool(sampler.tolerance)), project.workers or 1
    click.echo(
        f"\nThe call took {seconds:.2g} s. Expect about {calls:,} calls, as a rough guide: "
        f"{duration(calls * seconds / workers)} of the model's time on {workers} "
        f"worker{'s' * (workers > 1)}."
    )
    return change


def _middle(project: Project) -> Array:
    """For PEST, the initial values, at which its user knows that the model runs."""
    if not project.is_pest:
        return forecast_rows.central(project.prior)[0]
    parameters = project.likelihood._forward.parameters
    initial = parameters.transformed(parameters.initial[parameters.adjustable])
    return np.r_[initial, np.ones(project.prior.dim - len(initial))]


def _strict(project: Project) -> Likelihood:
    """A failure at PEST's initial values is a fault in the files, and must be shown."""
    likelihood = copy.copy(project.likelihood)
    likelihood._reject &= not project.is_pest
    return likelihood


def _phi(project: Project, outputs: Array) -> str:
    """PEST's objective function at one call's ``outputs`` (1, size), in all and by group."""
    likelihood = project.likelihood
    table = phi_table(likelihood._captions.pest["observations"], likelihood._censored, outputs)
    _, count, phi, _ = table.pop()
    return "\n".join([f"At the initial values, phi is {phi} for {count} data.", *aligned(table)])


def try_pest(project: Project) -> int:
    """Call the model at the initial values. Returns the calls that this took."""
    model = Problem(project.prior, project.likelihood).model
    click.echo(_phi(project, evaluate(model, _strict(project), _middle(project)[None])))
    return 1


def _change(project: Project) -> ChangedProblemError | None:
    """Flags of ``run`` may have set the emulator and the seed, so those are no change."""
    if not (project.checkpoint.exists() and project.checkpoint.stat().st_size):
        return None
    forecast_rows.from_checkpoint(project)
    change, own = None, project.options["emulator"]
    for emulator in not own, own:
        try:
            project.sampler(emulator=emulator, checkpoint=project.checkpoint, seed=None, reuse=None)
        except ChangedProblemError as error:
            change = error
        except ArgumentError:  # the other options do not suit that choice
            continue
        else:
            return None
    return change


def _shown(problem: Problem) -> Array:
    """Evenly spaced data from every column of every set."""
    groups = []
    for part, own in zip(problem.model.data.sets, problem.model.data.slices, strict=True):
        across = part.size // part.shape[0]
        table = np.arange(own.start, own.stop).reshape(-1, across if across <= _MAX_COLUMNS else 1)
        groups += [np.intersect1d(column, problem.columns) for column in table.T]
    each = max(_SHOWN // len(groups), 2)
    return np.concatenate([group[:: -(-len(group) // each)] for group in groups if len(group)])

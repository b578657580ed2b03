"""The commands, and their exit codes."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

import sktorch
from sktorch._errors import ArgumentError, ChangedProblemError, import_extra
from sktorch._evaluation.choice import evaluate
from sktorch._interfaces.cli import example, exports
from sktorch._interfaces.cli.project import Project, read_project
from sktorch._interfaces.cli.sections import nearest
from sktorch._problem import layout
from sktorch._problem.data import datum_name
from sktorch._progress import duration, expected_calls
from sktorch._settings import LIMITS
from sktorch._storage.checkpoint import set_aside

FAILED, NOT_CONVERGED, STOPPED = 1, 3, 75  # click gives 2 for bad usage; 75 means "try again"
_SHOWN = 12  # data
_FILE = click.Path(dir_okay=False, path_type=Path)
_SOLVER = {
    "rtol": (float, "For PEtab: the solver's relative tolerance."),
    "atol": (float, "For PEtab: its absolute tolerance."),
    "max_step": (float, "For PEtab: its largest step."),
}
_WAYS_ON = (
    "Undo the change, or start afresh with: sktorch run --fresh. If the model's outputs are as "
    "before, sktorch run --reuse also keeps its calls."
)


def _options(table: Mapping[str, tuple[type, str]]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for name, (kind, meaning) in reversed(list(table.items())):
            command = click.option(f"--{name.replace('_', '-')}", type=kind, help=meaning)(command)
        return command

    return decorate


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Errors and warnings are for users, who need no traceback."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # libraries' notices to programmers
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except ChangedProblemError as error:
                raise click.ClickException(
                    str(ChangedProblemError(error.change, _WAYS_ON))
                ) from error
            except (sktorch.SktorchError, OSError) as error:
                raise click.ClickException(str(error)) from error


@click.group(cls=_Commands)
@click.version_option(sktorch.__version__)
def main() -> None:
    """Fit an expensive simulator to data, with honest uncertainties. Begin with: sktorch init"""


@main.command()
@click.argument("folder", default=".", type=click.Path(file_okay=False, path_type=Path))
def init(folder: Path) -> None:
    """Write a small project that runs as it is."""
    if taken := [name for name in example.FILES if (folder / name).exists()]:
        raise ArgumentError(f"{folder / taken[0]} exists already, so nothing was written.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in example.FILES.items():
        (folder / name).write_text(text, encoding="utf-8")
    click.echo(f"Wrote {', '.join(example.FILES)}. Next: sktorch check {folder / 'project.toml'}")


@main.command()
@click.argument("file", type=_FILE)
@_options(_SOLVER)
def check(file: Path, **solver: Any) -> None:
    """Validate a project, make one model call, and estimate the run's cost."""
    project = read_project(file, **{k: v for k, v in solver.items() if v is not None})
    sampler = sktorch.Sampler(project.prior, project.likelihood, **project.options)
    sampler.tolerance = project.limits.get("tolerance")
    setup = sampler._run.setup
    problem, draws = setup.problem, project.prior.sample(200, seed=0)
    ranks = draws.argsort(axis=0).argsort(axis=0)[:, np.ptp(draws, axis=0) > 0]
    point = draws[np.abs(ranks - 100).sum(axis=1).argmin()]  # a draw, so that it is allowed
    click.echo(f"Calling the model near the middle of the prior: {problem.model.describe(point)}")
    start = time.perf_counter()
    outputs = evaluate(problem.model, project.likelihood, point[None])
    seconds = time.perf_counter() - start
    if problem.data is not None:
        click.echo(f"\n{'':<28}{'data':>14}{'model':>14}")
        for k in problem.columns[:: -(-len(problem.columns) // _SHOWN)]:
            name = datum_name(problem.sets, k)
            click.echo(f"{name:<28}{problem.data.flat[k]:>14.6g}{outputs[0, k]:>14.6g}")
    if problem.failed(outputs)[0]:
        warnings.warn(
            "The model gave NaN or infinity there, which means zero likelihood.", stacklevel=1
        )
    calls = expected_calls(problem.space.dim, setup.n_particles)[setup.emulator is not None]
    calls, workers = calls // (2 if sampler.tolerance else 1), project.workers or 1
    click.echo(
        f"\nThe call took {seconds:.2g} s. Expect about {calls:,} calls, as a rough guide: "
        f"{duration(calls * seconds / workers)} of the model's time on {workers} "
        f"worker{'s' * (workers > 1)}."
    )


@main.command()
@click.argument("file", type=_FILE)
@click.option("--workers", type=click.IntRange(1), help="Local processes that call the model.")
@click.option("--scheduler", help="The address of a Dask scheduler, in place of --workers.")
@click.option("--checkpoint", type=_FILE, help="By default, FILE with the ending .db.")
@click.option("--emulator/--no-emulator", default=None, help="It is on by default.")
@_options(LIMITS)
@_options(_SOLVER)
@click.option("--seed", type=int)
@click.option("--fresh", is_flag=True, help="Start again. The old run is kept under another name.")
@click.option("--reuse", is_flag=True, help="As --fresh, but learn from the old run's calls.")
def run(file: Path, fresh: bool, reuse: bool, **flags: Any) -> None:
    """Run or resume a project, or a PEtab problem's YAML file.

    \b
    Exit codes:
      0   converged
      75  stopped by a limit or a signal; run it again to continue
      3   ended without converging
      1   failed
    """
    flags = {name: value for name, value in flags.items() if value is not None}
    solver = {name: flags.pop(name) for name in _SOLVER if name in flags}
    project = _overridden(read_project(file, **solver), flags)
    if (fresh or reuse) and project.checkpoint.exists():
        if reuse and not project.options["emulator"]:
            raise ArgumentError("Only the emulator can learn from old calls: use --fresh.")
        old = set_aside(project.checkpoint)
        click.echo(f"The old run is kept as {old}")
        project.options |= {"reuse": old} if reuse else {}
    with _pool(project) as pool:
        sampler = sktorch.Sampler(
            project.prior,
            project.likelihood,
            pool=pool,
            checkpoint=project.checkpoint,
            **project.options,
        )
        warnings.simplefilter("ignore", sktorch.ConvergenceWarning)  # the summary has it
        result = sampler.run(**project.limits)
    step = f"report {project.checkpoint}" if sampler._run.finished else f"run {file}"
    click.echo(f"{result.summary()}\n\nNext: sktorch {step}")
    sys.exit(0 if result.converged else NOT_CONVERGED if sampler._run.finished else STOPPED)


def _pool(project: Project) -> AbstractContextManager[Any]:
    if project.scheduler:
        return import_extra("distributed", "dask").Client(project.scheduler)
    return nullcontext(project.workers)


def _overridden(project: Project, flags: dict[str, Any]) -> Project:
    if "workers" in flags:
        project.scheduler = None
    if flags.get("emulator") is False:
        project.limits.pop("tolerance", None)
    for name, value in flags.items():
        if name in ("emulator", "seed"):
            project.options[name] = value
        elif name in ("workers", "scheduler", "checkpoint"):
            setattr(project, name, value)
        else:
            project.limits[name] = value
    return project


@main.command()
@click.argument("file", type=_FILE)
@click.argument("scenario", required=False)
@click.option("-n", type=click.IntRange(1), default=200, help="Calls; 200 by default.")
@click.option("--workers", type=click.IntRange(1), help="Local processes that call the model.")
@click.option("--checkpoint", type=_FILE, help="The run, if it is not the project's own.")
@click.option("--output", "-o", type=_FILE, help="By default, RUN-SCENARIO.csv.")
@click.option("--fresh", is_flag=True, help="Make every call again.")
def predict(
    file: Path, scenario: str | None, n: int, output: Path | None, fresh: bool, **flags: Any
) -> None:
    """Run a finished project's samples through one of its scenarios, and write the intervals."""
    project = _overridden(read_project(file), {k: v for k, v in flags.items() if v is not None})
    if not project.scenarios:
        raise ArgumentError(f"{file} has no table such as [scenario.drought].")
    scenario = scenario or (next(iter(project.scenarios)) if len(project.scenarios) == 1 else "")
    if scenario not in project.scenarios:
        raise ArgumentError(f"For the scenario, {nearest(scenario, project.scenarios)}")
    run = project.checkpoint
    calls = run.with_name(f"{run.stem}-{scenario}.predicted.db")
    output = output or run.with_name(f"{run.stem}-{scenario}.csv")
    exports.format_of(output)
    result = _loaded(run, output)
    if fresh:
        calls.unlink(missing_ok=True)
    warnings.simplefilter("ignore", sktorch.ConvergenceWarning)  # it has been given
    try:
        with _pool(project) as pool:
            found = result.predict(project.scenarios[scenario], n, pool, calls, named=True)
    except ChangedProblemError as error:
        raise ArgumentError(f"{error.change} Give --fresh to replace them.") from None
    parts = found if isinstance(found, dict) else {"output": found}
    names = layout.labels({name: part.shape[1:] for name, part in parts.items()})
    draws = np.hstack([part.reshape(n, -1) for part in parts.values()])
    click.echo(f"Wrote {exports.write_intervals(output, names, draws)}")


@main.command()
@click.argument("run", type=_FILE)
def status(run: Path) -> None:
    """Show where a run stands, even while it is going."""
    if run.suffix.lower() in (".toml", ".yaml", ".yml"):
        run = read_project(run).checkpoint
    click.echo(sktorch.Result.load(run).summary())


@main.command()
@click.argument("run", type=_FILE)
@click.option(
    "--format",
    "kind",
    type=click.Choice(list(exports.FORMATS)),
    help="By default, from the ending of --output, or csv.",
)
@click.option(
    "--output",
    "-o",
    type=_FILE,
    help="By default RUN-samples or -forecasts, with the format's ending.",
)
def export(run: Path, kind: str | None, output: Path | None) -> None:
    """Write a run's samples as CSV, netCDF or a GetDist chain; or its forecasts' intervals."""
    ending, write = exports.FORMATS[kind or exports.format_of(output)]
    what = kind if kind == "forecasts" else "samples"
    output = output or run.with_name(f"{run.stem}-{what}{ending}")
    click.echo(f"Wrote {write(_loaded(run, output), output)}")


@main.command()
@click.argument("run", type=_FILE)
@click.option("--output", "-o", type=_FILE, help="By default, RUN with the ending .html.")
def report(run: Path, output: Path | None) -> None:
    """Write a run's verdict, estimates and figures as one HTML page."""
    output = output or run.with_suffix(".html")
    _loaded(run, output).report(output)
    click.echo(f"Wrote {output}")


def _loaded(run: Path, output: Path) -> sktorch.Result:
    result = sktorch.Result.load(run)
    if output.exists() and output.samefile(run):
        raise ArgumentError(f"{output} is the run itself. Choose another --output.")
    if not result.converged:
        warnings.warn(f"This run has not converged. {result.warnings[0]}", stacklevel=1)
    return result

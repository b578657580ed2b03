"""The commands, and their exit codes."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import click

import sktorch
from sktorch._engine.verdict import finished
from sktorch._errors import ArgumentError, ChangedProblemError, import_extra
from sktorch._interfaces import outputs
from sktorch._interfaces.cli import checking, example, exports, forecast_rows, scenarios
from sktorch._interfaces.cli.project import PROJECTS, Project, read_project
from sktorch._problem.problem import Problem
from sktorch._progress import activity, busy, duration
from sktorch._results.report import page
from sktorch._settings import LIMITS
from sktorch._storage import database
from sktorch._storage.checkpoint import set_aside
from sktorch._storage.locks import is_in_use

FAILED, STOPPED = 1, 75  # click gives 2 for bad usage; 75 means "try again"
ENDED = {"converged": 0, "not converged": 3, "approximate": 4}
_FILE = click.Path(dir_okay=False, path_type=Path)
_SOLVER = {
    "rtol": (float, "For PEtab: the solver's relative tolerance."),
    "atol": (float, "For PEtab: its absolute tolerance."),
    "max_step": (float, "For PEtab: its largest step."),
}
_unknown_noise = click.option(
    "--unknown-noise", is_flag=True, help="For PEST: estimate a factor on each group's noise."
)
_discrepancy = click.option(
    "--discrepancy", is_flag=True, help="Allow for the model's own error in every data set."
)
_timeout = click.option(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    help="Seconds after which a call of the model is ended.",
)
_asynchronous = click.option(
    "--asynchronous/--no-asynchronous",
    default=None,
    help="Keep the workers busy, and do not wait for the slowest call.",
)
_targets = click.option(
    "--target",
    "targets",
    multiple=True,
    help="A forecast or parameter, for its sensitivity and data worth. It may be repeated.",
)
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
@_unknown_noise
@_discrepancy
@_timeout
def check(file: Path, **flags: Any) -> None:
    """Validate a project, make one model call, and estimate the run's cost."""
    if change := checking.check(_project(file, flags)):
        raise change


@main.command()
@click.argument("file", type=_FILE)
@click.option("--workers", type=click.IntRange(1), help="Local processes that call the model.")
@click.option("--scheduler", help="The address of a Dask scheduler, in place of --workers.")
@_asynchronous
@click.option("--retries", type=click.IntRange(0), help="How often to repeat a failed call.")
@click.option("--checkpoint", type=_FILE, help="By default, FILE with the ending .db.")
@click.option("--emulator/--no-emulator", default=None, help="It is on by default.")
@_options(LIMITS)
@_options(_SOLVER)
@_unknown_noise
@_discrepancy
@_timeout
@click.option("--seed", type=int)
@click.option("--fresh", is_flag=True, help="Start again. The old run is kept under another name.")
@click.option("--reuse", is_flag=True, help="As --fresh, but learn from the old run's calls.")
def run(file: Path, fresh: bool, reuse: bool, **flags: Any) -> None:
    """Run or resume a project, a PEST control file, or a PEtab problem's YAML file.

    \b
    Exit codes:
      0   converged
      75  stopped by a limit or a signal; run it again to continue
      4   ended with an approximate answer
      3   ended without converging
      1   failed
    """
    project = _project(file, flags)
    if (fresh or reuse) and project.checkpoint.exists():
        if reuse and not project.options["emulator"]:
            raise ArgumentError("Only the emulator can learn from old calls: use --fresh.")
        inputs = project.likelihood._files.values()
        if any(project.checkpoint.samefile(one) for one in inputs):
            raise ArgumentError(f"{project.checkpoint} is an input. Give another --checkpoint.")
        old = set_aside(project.checkpoint)
        click.echo(f"The old run is kept as {old}")
        project.options |= {"reuse": old} if reuse else {}
    trials = 0
    if project.labelled and not forecast_rows.from_checkpoint(project):
        project.sampler(reuse=None).tolerance = project.limits.get("tolerance")  # checks them
        trials = forecast_rows.from_a_call(project)
    elif project.is_pest and not project.checkpoint.exists():
        project.sampler(reuse=None).tolerance = project.limits.get("tolerance")
        trials = checking.try_pest(project)
    with _pool(project) as pool:
        sampler = project.sampler(pool=pool, checkpoint=project.checkpoint)
        sampler._run.count(aside=trials)
        warnings.simplefilter("ignore", sktorch.ConvergenceWarning)  # the summary has it
        result = sampler.run(**project.limits)
    usable = sampler._run.finished or result.verdict == "approximate"
    again = f"run {file}" + " --unknown-noise" * flags["unknown_noise"]
    again += " --discrepancy" * flags["discrepancy"]
    again += " --asynchronous" * bool(flags["asynchronous"])
    steps = [f"report {project.checkpoint}"] * usable + [again] * (not sampler._run.finished)
    click.echo(f"{result.summary()}\n\nNext: sktorch {', or to go on: sktorch '.join(steps)}")
    sys.exit(ENDED[result.verdict] if sampler._run.finished or result.converged else STOPPED)


def _pool(project: Project) -> AbstractContextManager[Any]:
    if project.scheduler:
        return import_extra("distributed", "dask").Client(project.scheduler)
    return nullcontext(project.workers)


def _project(file: Path, flags: dict[str, Any]) -> Project:
    """With the flags in place of the file's own settings."""
    flags = {name: value for name, value in flags.items() if value is not None}
    stating = *_SOLVER, "unknown_noise", "discrepancy"
    reading = {name: flags.pop(name) for name in stating if name in flags}
    project = read_project(file, **reading)
    if "workers" in flags:
        project.scheduler = None
    if flags.get("emulator") is False:
        project.limits.pop("tolerance", None)
    for name, value in flags.items():
        if name in ("emulator", "seed", "asynchronous"):
            project.options[name] = value
        elif name in ("workers", "scheduler", "checkpoint"):
            setattr(project, name, value)
        elif name == "retries":
            project.likelihood._retries = value
        elif name == "timeout":
            project.likelihood._timeout = value
        else:
            project.limits[name] = value
    return project


@main.command()
@click.argument("file", type=_FILE)
@click.argument("scenario", required=False)
@click.option("-n", type=click.IntRange(1), default=200, help="Calls; 200 by default.")
@click.option("--workers", type=click.IntRange(1), help="Local processes that call the model.")
@_asynchronous
@click.option("--checkpoint", type=_FILE, help="The run, if it is not the project's own.")
@click.option("--output", "-o", type=_FILE, help="By default, RUN-SCENARIO.csv.")
@click.option("--fresh", is_flag=True, help="Make every call again.")
@click.option("--times", help="For PEtab: such as 0,5,inf, or start:stop:step.")
@click.option("--conditions", type=_FILE, help="For PEtab: a table of new conditions.")
@_options(_SOLVER)
@_unknown_noise
@_discrepancy
def predict(file: Path, scenario: str | None, n: int, fresh: bool, **flags: Any) -> None:
    """Run a finished project's samples through a scenario, and write the intervals.

    The scenario "model" is the model itself, and is the default where there is no other. For a
    PEtab problem, SCENARIO is a condition. By default, all of them are predicted.
    """
    output, times, conditions = (flags.pop(name) for name in ("output", "times", "conditions"))
    project = _project(file, flags)
    name, chosen = scenarios.chosen(project, scenario, times, conditions)
    run, calls = project.checkpoint, scenarios.file_of(project.checkpoint, name)
    output = output or run.with_name(f"{run.stem}-{name}.csv")
    exports.format_of(output)
    result = _loaded(run, output)
    outputs.check_replaceable(result, output)
    own, others = result.names[: project.prior.dim], result.names[project.prior.dim :]
    # A PEST run may have had --unknown-noise, whose factors come last and reach no model.
    if own != project.prior.names or not all(project.is_pest and o[:6] == "noise_" for o in others):
        raise ArgumentError(f"{run} has other parameters than {file}. Run it again first.")
    if fresh:
        scenarios.discard(calls)
    warnings.simplefilter("ignore", sktorch.ConvergenceWarning)  # it has been given
    try:
        with _pool(project) as pool:
            asynchronous = project.options.get("asynchronous")
            sets, rows = result._predicted(chosen, n, pool, calls, True, asynchronous)
    except ChangedProblemError as error:
        raise ArgumentError(f"{error.change} Give --fresh to replace them.") from None
    curves = scenarios.captioned(project, sets, getattr(chosen.forward, "series", []), rows)
    scenarios.finish(calls, curves)
    if result._record.description.replicates or result._record.description.processes:
        result = sktorch.Result._of_run(result._record, Problem(project.prior, project.likelihood))
    measured = scenarios.measured(result, curves)
    click.echo(
        f"Wrote {exports.write_intervals(result, output, curves.names(), rows, None, measured)}"
    )


@main.command()
@click.argument("run", type=_FILE)
def status(run: Path) -> None:
    """Show whether a run is alive and where it stands, even while it is going."""
    run = _run_of(run)
    summary, documents = sktorch.Result.load(run).summary(), database.read(run)
    if "state" in documents:
        state, age = documents["state"], duration(max(time.time() - run.stat().st_mtime, 0))
        life = {
            True: "Running",
            False: "Not running; to continue, run it again",
            None: "It may be running: this machine cannot see the lock of the one that ran it",
        }[is_in_use(run)]
        doing = activity(state) + busy(documents.get("workers", (0, 0)))
        going = f"{life}. It was {doing} when it last saved,"
        click.echo(f"{'Finished' if finished(state) else going} {age} ago.\n")
    click.echo(summary)


def _run_of(file: Path) -> Path:
    """A project stands for its checkpoint."""
    if file.suffix.lower() == ".pst":
        return file.with_suffix(".db")
    with warnings.catch_warnings(action="ignore"):
        return read_project(file).checkpoint if file.suffix.lower() in PROJECTS else file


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
    help="By default RUN-samples or RUN-FORMAT, with the format's ending.",
)
@_targets
def export(run: Path, kind: str | None, output: Path | None, targets: tuple[str, ...]) -> None:
    """Write a run's samples, estimates, forecasts, calls or data worth, for other tools."""
    ending, write = exports.FORMATS[kind or exports.format_of(output)]
    if kind in exports.TARGETED:
        write = partial(write, targets=targets)
    elif targets:
        raise click.UsageError("--target is for --format sensitivity or data-worth.")
    run = _run_of(run)
    what = kind if kind in ("estimates", "forecasts", "calls", *exports.TARGETED) else "samples"
    output = output or run.with_name(run.stem if kind == "pest" else f"{run.stem}-{what}{ending}")
    click.echo(f"Wrote {write(_loaded(run, output), output)}")


@main.command()
@click.argument("run", type=_FILE)
@click.option("--output", "-o", type=_FILE, help="By default, RUN with the ending .html.")
@_targets
def report(run: Path, output: Path | None, targets: tuple[str, ...]) -> None:
    """Write a run's verdict, estimates, forecasts and scenarios as one HTML page."""
    run = _run_of(run)
    result = _loaded(run, output := output or run.with_suffix(".html"))
    for name in targets:  # a wrong name is an error here, and only a remark in the page
        result._analysis().target(name)
    with outputs.writing(result, output) as draft:
        text = page(result._record, scenarios.finished(run, result), targets=targets)
        draft.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {output}")


def _loaded(run: Path, output: Path) -> sktorch.Result:
    result = sktorch.Result.load(run)
    if output.exists() and output.samefile(run):
        raise ArgumentError(f"{output} is the run itself. Choose another --output.")
    if not result.converged:
        state = "is approximate" if result.verdict == "approximate" else "has not converged"
        warnings.warn(f"This run {state}. {result.warnings[0]}", stacklevel=1)
    return result

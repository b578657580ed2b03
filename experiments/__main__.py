"""Benchmarks and examples for sktorch."""

import argparse
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import sktorch
from experiments import (
    ablation,
    battery,
    calibration,
    cluster,
    coverage,
    freyberg,
    grid,
    imperfect,
    large,
    loop,
    rows,
    stochastic,
)
from experiments.jobs import run_jobs
from experiments.machinery import MEASUREMENTS
from experiments.methods import METHODS
from experiments.methods.case import Case
from experiments.methods.ours import PAPER_METHODS
from experiments.problems import PAPER_PROBLEMS, PROBLEMS
from experiments.problems.benchmark import Benchmark
from experiments.problems.fields import FIELD_MODELS
from experiments.problems.imperfect import ERRORS
from experiments.problems.lynx_hare import lynx_hare
from experiments.problems.real import PETAB_MODELS
from experiments.problems.stochastic import SIMULATORS
from experiments.rules import EARLIER_NAMES, RULES
from experiments.suites import OURS, SUITES, TRUSTED, at_equal_calls, trust_cases


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run", help="run suites or any part of the grid, skipping what is done"
    )
    run.add_argument("--suite", nargs="+", default=[], choices=SUITES)
    problems = [*PROBLEMS, "lynx-hare", *PETAB_MODELS, *FIELD_MODELS]
    run.add_argument("--problem", nargs="+", default=[], choices=problems)
    run.add_argument("--method", nargs="+", default=["default"], choices=METHODS)
    run.add_argument("--size", nargs="+", type=int, default=[None], help="particles per parameter")
    run.add_argument("--steps", nargs="+", default=["fixed"], choices=["fixed", "adaptive"])
    run.add_argument("--seeds", type=int, default=3, help="how many, from 0")
    run.add_argument("--n-effective", type=int, default=500)
    run.add_argument("--time-cap", type=float, default=900, help="CPU seconds per run")
    run.set_defaults(action=_run)

    varied = commands.add_parser("battery", help="judge the method on varied real fits and traps")
    varied.add_argument("--quick", action="store_true", help="a part, in under five minutes")
    varied.add_argument("--problem", nargs="+", choices=battery.BATTERY)
    varied.add_argument("--method", nargs="+", choices=OURS)
    varied.add_argument("--seeds", type=int, help="how many, from 0: 3, or 1 with --quick")
    varied.add_argument("--time-cap", type=float, help="CPU seconds per run")
    varied.add_argument("--results", type=Path, help="by default --quick stores no rows")
    varied.add_argument("--workers", type=int, default=2, help="runs at once")
    varied.set_defaults(action=_battery)
    ablate = commands.add_parser("ablate", help="switch off each rule in turn on the quick battery")
    ablate.add_argument(
        "--rule",
        nargs="+",
        default=list(RULES),
        choices=RULES,
        type=lambda name: EARLIER_NAMES.get(name, name),
    )
    ablate.add_argument("--workers", type=int, default=2, help="runs at once")
    ablate.set_defaults(action=_ablate)
    uneven = commands.add_parser("cluster", help="wall time on a cluster with uneven call times")
    uneven.add_argument("--suite", nargs="+", default=cluster.SUITES, choices=cluster.SUITES)
    uneven.add_argument("--seeds", type=int, default=5)
    uneven.set_defaults(action=_cluster)
    for command in (run, varied, ablate, uneven):
        command.add_argument("--counts", type=Path, help="the CSV for lynx-hare")
        command.add_argument("--petab", type=Path, help="the folder of PEtab models")
        command.add_argument("--fields", type=Path, help="the folder of battery, climate and lipid")

    trust = commands.add_parser("trust", help="count how often converged means right")
    trust.add_argument("--problem", nargs="+", default=TRUSTED, choices=TRUSTED)
    trust.add_argument("--method", nargs="+", default=OURS, choices=OURS)
    trust.add_argument("--seeds", type=int, help="how many, from 0; fewer for the costly problems")
    trust.add_argument("--time-cap", type=float, default=400, help="CPU seconds per run")
    trust.set_defaults(action=_trust)
    again = commands.add_parser("loop", help="measure reuse, and a start from a published fit")
    again.add_argument("--seeds", type=int, default=3)
    again.add_argument("--petab", type=Path, help="the folder of PEtab models, for crauste")
    again.set_defaults(action=_loop)
    calibrate = commands.add_parser("calibrate", help="check the coverage of intervals")
    calibrate.add_argument("--trials", type=int, default=100)
    calibrate.set_defaults(action=_calibrate)
    fields = commands.add_parser("large", help="solve the aquifer, beside an ensemble smoother")
    fields.add_argument("--method", nargs="+", default=list(large.METHODS), choices=large.METHODS)
    fields.add_argument("--side", nargs="+", type=int, default=[40, 100, 316], help="in cells")
    fields.set_defaults(action=_large)
    cover = commands.add_parser("coverage", help="check the intervals of approximate results")
    cover.add_argument("--problem", nargs="+", default=coverage.COVERED)
    cover.add_argument("--trials", type=int, default=100)
    cover.set_defaults(action=_coverage)
    flawed = commands.add_parser("imperfect", help="check the intervals of imperfect models")
    kinds = [*ERRORS, "hymod", "cell"]
    flawed.add_argument("--problem", nargs="+", default=kinds, choices=kinds)
    flawed.add_argument("--trials", type=int, default=100, help="data sets for each kind of error")
    flawed.add_argument("--seeds", type=int, default=3, help="for the real data")
    flawed.add_argument("--cell", type=Path, help="the folder of the cell's discharges")
    flawed.set_defaults(action=_imperfect)
    noisy = commands.add_parser("stochastic", help="calibrate stochastic simulators")
    noisy.add_argument("--problem", nargs="+", default=SIMULATORS, choices=SIMULATORS)
    noisy.add_argument("--trials", type=int, default=100, help="data sets for the coverage")
    noisy.add_argument("--tasks", type=Path, help="the folder of the reference posteriors")
    noisy.set_defaults(action=_stochastic)
    pest = commands.add_parser("freyberg", help="run a PEST problem; needs mf6 on the PATH")
    pest.add_argument("folder", type=Path, help="of the MODFLOW 6 Freyberg example of PEST++")
    pest.add_argument("--prior", nargs="+", default=list(freyberg.PRIORS), choices=freyberg.PRIORS)
    pest.add_argument("--keep", type=Path, help="a folder in which to leave the runs")
    pest.set_defaults(action=_freyberg)
    measure = commands.add_parser("measure", help="time the machinery; needs an idle machine")
    measure.add_argument("names", nargs="+", choices=MEASUREMENTS)
    measure.set_defaults(action=_measure)
    reference = commands.add_parser("reference", help="compute the reference posteriors")
    reference.set_defaults(action=_reference)
    report = commands.add_parser("report", help="make the tables and figures from the stored rows")
    report.add_argument(
        "--out", type=Path, default=Path(__file__).parent.parent / "docs" / "generated"
    )
    report.set_defaults(action=_report)
    for command in (
        run,
        ablate,
        trust,
        again,
        calibrate,
        fields,
        cover,
        flawed,
        noisy,
        uneven,
        pest,
        measure,
        reference,
        report,
    ):
        command.add_argument("--results", type=Path, default=rows.RESULTS)
    for command in (run, trust, again, calibrate, fields, cover, flawed, noisy, uneven, reference):
        command.add_argument("--workers", type=int, default=1, help="runs at once")

    demo = commands.add_parser("demo", help="solve the gravity survey")
    demo.set_defaults(action=lambda options: _show(PROBLEMS["gravity"](), options))
    lynx = commands.add_parser("lynx-hare", help="fit predator and prey to yearly counts")
    lynx.add_argument("counts", type=Path, help="a CSV with the columns year, hare and lynx")
    lynx.set_defaults(action=lambda options: _show(lynx_hare(options.counts), options))
    for command in (demo, lynx):
        command.add_argument("--emulator", action="store_true")
        command.add_argument("--seed", type=int, default=0)
    return parser


def _cases(options: argparse.Namespace) -> list[Case]:
    chosen = [case for suite in options.suite for case in SUITES[suite]]
    axes = options.problem, options.method, range(options.seeds), options.size, options.steps
    for problem, method, seed, size, steps in product(*axes):
        if method.rstrip("+") in PAPER_METHODS:
            chosen.append(Case(problem, method, seed, size or 10, steps))
        else:
            chosen.append(Case(problem, method, seed, size, None, options.n_effective))
    if not chosen:
        raise ValueError("Give --suite or --problem.")
    return chosen


def _complete(cases: list[Case], path: Path, files: grid.Files, options: argparse.Namespace) -> int:
    done = {grid.case_of(row) for row in rows.read(path)}
    waiting = [case for case in dict.fromkeys(cases) if case not in done]
    jobs = [partial(grid.run_case, case, options.time_cap, files) for case in waiting]
    return run_jobs(jobs, path, options.workers)


def _run(options: argparse.Namespace) -> int:
    files, cases = grid.Files(options.counts, options.petab, options.fields), _cases(options)
    for case in cases:
        if option := files.lacking(case.problem):
            raise ValueError(f"{case.problem} needs {option}, the path of a third party's files.")
    path = options.results / "runs.jsonl"
    failed = _complete(cases, path, files, options)
    if "pyvbmc" in options.suite:
        failed += _complete(at_equal_calls(rows.read(path)), path, files, options)
    return failed


def _battery(options: argparse.Namespace) -> int:
    files, quick = grid.Files(options.counts, options.petab, options.fields), options.quick
    problems = options.problem or (battery.QUICK if quick else battery.BATTERY)
    for problem in filter(files.lacking, problems):
        print(f"{problem} is left out, as it needs {files.lacking(problem)}.")
    cases = battery.cases(
        [problem for problem in problems if not files.lacking(problem)],
        options.method or battery.METHODS[: 1 if quick else None],
        options.seeds or (1 if quick else 3),
    )
    options.time_cap = options.time_cap or (battery.QUICK_CAP if quick else battery.CAP)
    with tempfile.TemporaryDirectory() as scratch:
        path = (options.results or (Path(scratch) if quick else rows.RESULTS)) / "battery.jsonl"
        failed = _complete(cases, path, files, options)
        for line in battery.table([row for row in rows.read(path) if grid.case_of(row) in cases]):
            print("{:<18}{:<11}{:>6}{:>12}{:>7}{:>8}{:>8}{:>8}{:>14}".format(*line))
    return failed


def _ablate(options: argparse.Namespace) -> None:
    files = grid.Files(options.counts, options.petab, options.fields)
    path = options.results / "ablation.jsonl"
    ablation.complete(options.rule, files, path, options.workers)
    for line in ablation.table(rows.read(path)):
        print(line[0], *line[2:], sep=" | ")


def _trust(options: argparse.Namespace) -> int:
    from experiments.verdict_tables import trust_table

    path, cases = (
        options.results / "trust.jsonl",
        trust_cases(options.problem, options.method, options.seeds),
    )
    failed = _complete(cases, path, grid.Files(), options)
    for line in trust_table([row for row in rows.read(path) if grid.case_of(row) in cases]):
        print("{:<16}{:<11}{:>6}{:>7}{:>12}{:>7}{:>8}{:>9}{:>22}".format(*line))
    return failed


def _loop(options: argparse.Namespace) -> int:
    path = options.results / "loop.jsonl"
    done = {(row["problem"], row["seed"]) for row in rows.read(path)}
    cases = [
        case for case in product(("gravity", "hymod"), range(options.seeds)) if case not in done
    ]
    jobs = [partial(loop.passes, *case) for case in cases]
    if options.petab and ("crauste", 0) not in done:
        jobs.append(partial(loop.from_published_fit, options.petab, 0))
    return run_jobs(jobs, path, options.workers)


def _calibrate(options: argparse.Namespace) -> int:
    path = options.results / "calibration.jsonl"
    done = {(row["seed"], row["method"]) for row in rows.read(path)}
    trials = [t for t in product(range(options.trials), calibration.METHODS) if t not in done]
    jobs = [partial(calibration.trial, method, seed) for seed, method in trials]
    return run_jobs(jobs, path, options.workers)


def _large(options: argparse.Namespace) -> int:
    path = options.results / "large.jsonl"
    done = {tuple(row[key] for key in large.KEYS) for row in rows.read(path)}
    cases = [case for case in large.cases(options.method, options.side) if case not in done]
    return run_jobs([partial(large.run, *case) for case in cases], path, options.workers)


def _coverage(options: argparse.Namespace) -> int:
    path = options.results / "coverage.jsonl"
    done = {(row["seed"], row["problem"]) for row in rows.read(path)}
    trials = [t for t in product(range(options.trials), options.problem) if t not in done]
    jobs = [partial(coverage.trial, problem, seed) for seed, problem in trials]
    return run_jobs(jobs, path, options.workers)


def _imperfect(options: argparse.Namespace) -> int:
    path = options.results / "imperfect.jsonl"
    if "cell" in options.problem and not options.cell:
        print("The cell is left out, as it needs --cell.")
    wanted = options.problem, options.trials, options.seeds, options.cell
    return run_jobs(imperfect.jobs(rows.read(path), *wanted), path, options.workers)


def _stochastic(options: argparse.Namespace) -> int:
    path = options.results / "stochastic.jsonl"
    if not options.tasks:
        print("The scores are left out, as they need --tasks.")
    jobs = stochastic.jobs(rows.read(path), options.problem, options.trials, options.tasks)
    return run_jobs(jobs, path, options.workers)


def _cluster(options: argparse.Namespace) -> int:
    path = options.results / "cluster.jsonl"
    files = grid.Files(options.counts, options.petab, options.fields)
    wanted = [one for suite in options.suite for one in cluster.settings(suite, options.seeds)]
    return run_jobs(cluster.jobs(rows.read(path), wanted, files), path, options.workers)


def _freyberg(options: argparse.Namespace) -> None:
    path = options.results / "freyberg.jsonl"
    done = {row["prior"] for row in rows.read(path)}
    for prior in (one for one in options.prior if one not in done):
        for row in list(freyberg.run(options.folder, prior, options.keep)):
            rows.append(path, row)


def _reference(options: argparse.Namespace) -> int:
    path = options.results / "references.jsonl"
    done = {row["problem"] for row in rows.read(path)}
    jobs = [
        partial(grid.check_reference, name)
        for name in (*PAPER_PROBLEMS, "rough")
        if name not in done
    ]
    return run_jobs(jobs, path, options.workers)


def _measure(options: argparse.Namespace) -> None:
    for name in options.names:
        print(row := {"name": name, **MEASUREMENTS[name]()})
        rows.append(options.results / "machinery.jsonl", row)


def _report(options: argparse.Namespace) -> None:
    from experiments import figures, tables

    options.out.mkdir(parents=True, exist_ok=True)
    tables.write_all(options.results, options.out)
    figures.draw_all(options.results, options.out)


def _show(problem: Benchmark, options: argparse.Namespace) -> None:
    sampler = sktorch.Sampler(
        problem.prior, problem.likelihood, emulator=options.emulator, seed=options.seed
    )
    result = sampler.run()
    print(result.summary(max_rows=10))
    if problem.reference:
        bias = problem.bias(result.samples)
        print(
            f"\nAgainst the reference: b1² = {bias['b1']:.4f}, b2² = {bias['b2']:.4f} "
            f"(below 0.01 is low), variance ratio {bias['variance_ratio']:.2f}"
        )


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return 1 if options.action(options) else 0
    except (OSError, ValueError, sktorch.SktorchError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())

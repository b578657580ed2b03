"""A checkpoint notices that its problem has changed, and still resumes when it has not."""

import shutil

import numpy as np
import pytest
from known import AFFINE, Counted, quietly
from scipy import stats
from test_cli import command, project  # noqa: F401

import sktorch

DATA = [0.3, -0.2]


def run(path, model, max_calls=None, **options):
    likelihood = sktorch.Likelihood(model, DATA, noise_std=0.3)
    options = {"n_particles": 16, "preconditioner": AFFINE, "seed": 0} | options
    sampler = sktorch.Sampler([stats.norm()] * 2, likelihood, checkpoint=path, **options)
    return quietly(sampler, n_effective=50, max_calls=max_calls)


@pytest.mark.parametrize("first", [32, None], ids=["stopped", "finished"])
@pytest.mark.parametrize(
    "changed", [lambda x: x + 0.1, lambda x: x * np.nan], ids=["moved", "fails"]
)
def test_a_changed_model_is_refused_and_nothing_is_lost(changed, first, tmp_path):
    before = run(path := tmp_path / "run.db", np.positive, first)
    saved = path.read_bytes()
    with pytest.raises(sktorch.CheckpointError, match="another model.*fresh start.*reuse"):
        run(path, changed)
    assert sktorch.Result.load(path).n_calls == (first or before.n_calls)
    assert first or path.read_bytes() == saved
    assert run(path, np.positive).converged


def test_resuming_costs_one_call_and_allows_for_rounding(tmp_path):
    run(tmp_path / "run.db", np.positive, 32)
    model = Counted(lambda x: x * (1 + 1e-7))
    assert run(tmp_path / "run.db", model, 49).n_calls == 32 + len(model.seen) == 49


@pytest.mark.parametrize("scatter", [1e-4, 0.005, 0.02, 3])
def test_a_stochastic_model_resumes(scatter, tmp_path):
    rng = np.random.default_rng(0)

    def model(x):
        return x + scatter * rng.standard_normal(2)

    calls = [run(tmp_path / "run.db", model, 24 * k).n_calls for k in range(1, 9)]
    assert calls == sorted(calls) and calls[-1] > 150


@pytest.mark.parametrize("name", ["simulate.py", "input.template"])
def test_an_edited_file_is_named_with_both_ways_on(project, name):  # noqa: F811
    assert command("run", project, "--max-calls", 33).exit_code == 75  # one finds the rows
    file = project.with_name(name)
    file.write_text(file.read_text() + ("# edited\n" if name.endswith("py") else "other = 1\n"))
    refusal = command("run", project)
    assert refusal.exit_code == 1
    assert all(word in refusal.output for word in (name, "--fresh", "--reuse"))
    flag = "--fresh" if name.endswith("py") else "--reuse"
    outcome = command("run", project, flag, "--max-calls", 33)
    assert outcome.exit_code == 75 and ("Reused: 32" in outcome.output) == (flag == "--reuse")
    assert sktorch.Result.load(project.with_name("project-1.db")).n_calls == 33


def test_a_project_resumes_from_another_folder_with_other_line_ends(project):  # noqa: F811
    command("run", project, "--max-calls", 32)
    moved = shutil.move(project.parent, project.parent.with_name("elsewhere"))
    for file in moved.glob("*.py"):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert command("run", moved / project.name, "--max-calls", 33).exit_code == 75
    assert sktorch.Result.load(moved / "project.db").n_calls == 33


def test_another_build_of_a_program_resumes_with_a_warning(tmp_path):
    program = shutil.copy(shutil.which("cat"), tmp_path / "cat")
    model = sktorch.CommandModel([program, "parameters.txt"])
    run(tmp_path / "run.db", model, 16)
    program.write_bytes(program.read_bytes() + b"\0")
    with pytest.warns(sktorch.SktorchWarning, match="cat is not the build"):
        assert run(tmp_path / "run.db", model, 33).n_calls == 33

"""No command replaces a file that it did not write, and none passes off stale predictions."""

import shutil

import numpy as np
import pandas as pd
import pytest
from known import ROOT, Linear, assert_identical, quietly
from pest_cases import edit
from test_cli import command, project, quick  # noqa: F401

import sktorch
from sktorch._own_files import LIST_NAME
from sktorch._storage.locks import locked

# ruff: noqa: F811

EXPORTS = {
    "run-samples.csv": ["export"],
    "run-samples.nc": ["export", "--format", "netcdf"],
    "run-samples.txt": ["export", "--format", "getdist"],
    "run-samples.ranges": ["export", "--format", "getdist"],
    "run-estimates.csv": ["export", "--format", "estimates"],
    "run-forecasts.csv": ["export", "--format", "forecasts"],
    "run-calls.csv": ["export", "--format", "calls"],
}


@pytest.fixture
def run(tmp_path):
    return shutil.copy(ROOT / "tests" / "data" / "v3-result.db", tmp_path / "run.db")


@pytest.mark.parametrize(("name", "words"), [*EXPORTS.items(), ("run.html", ["report"])])
def test_a_users_file_is_kept(run, name, words):
    run.with_name(name).write_text("time,level\n0,2\n")
    outcome = command(words[0], run, *words[1:])
    assert outcome.exit_code == 1 and f"{name} is not from sktorch" in outcome.output
    assert run.with_name(name).read_text() == "time,level\n0,2\n"
    assert {path.name for path in run.parent.iterdir()} == {"run.db", name}


@pytest.mark.parametrize(("name", "words"), EXPORTS.items())
def test_our_own_is_replaced_even_from_a_release_that_kept_no_list(run, name, words):
    for _ in range(2):
        assert command(words[0], run, *words[1:]).exit_code == 0
    run.with_name(LIST_NAME).unlink()
    assert command(words[0], run, *words[1:]).exit_code == 0
    with run.with_name(name).open("ab") as file:
        file.write(b"my own note")
    assert "edited since" in command(words[0], run, *words[1:]).output


def test_no_command_replaces_an_input(quick):
    data = quick.with_name("data.csv").rename(quick.with_name("project-samples.csv"))
    edit(quick, "data.csv", data.name)
    before = {path: path.read_bytes() for path in quick.parent.iterdir()}
    assert command("run", quick, "--max-calls", 70).exit_code == 75
    quick.with_name("link.csv").symlink_to(data)
    for words in (
        ["export", quick],
        ["export", quick, "-o", quick.with_name("link.csv")],
        ["report", quick, "-o", quick],
        ["predict", quick, "-o", data],
        ["run", quick, "--checkpoint", data],
        ["run", quick, "--checkpoint", data, "--fresh"],
    ):
        assert command(*words).exit_code == 1
    assert before == {path: path.read_bytes() for path in before}


STEPS = """
import numpy as np, pandas as pd
def tank(p):
    times = np.linspace(0, 7, 30 + int(1e6 * p["rate"]) % 40)
    return pd.Series(p["height"] - p["rate"] * times, pd.Index(times, name="time"))
"""


def test_a_functions_rows_are_matched_by_label_in_a_scenario(quick):
    quick.with_name("tanks.py").write_text(STEPS)
    edit(quick, 'labels = "time"', 'interpolate = true\nlabels = "time"')
    assert command("run", quick, "--tolerance", 0.25).exit_code == 0
    assert command("predict", quick, "-n", 30).exit_code == 0
    table = pd.read_csv(quick.with_name("project-model.csv"))
    times = table["label"].to_numpy(float)
    result = sktorch.Result.load(quick.with_suffix(".db"))
    expected = result.predict(lambda p: p["height"] - p["rate"] * times, 30)
    np.testing.assert_allclose(table["std"], expected.std(axis=0), rtol=1e-4)


def test_an_edit_that_spares_the_first_sample_is_noticed(quick):
    script = quick.with_name("later.py")
    script.write_text("def level(p):\n    return [p['height']]\n")
    quick.write_text(quick.read_text() + '[scenario.later]\nfunction = "later.py:level"\n')
    assert command("run", quick, "--max-calls", 70).exit_code == 75
    assert command("predict", quick, "-n", 8).exit_code == 0
    with locked(quick.with_name("project-later.predicted.db"), "prediction"):
        for more in [], ["--fresh"]:
            assert "in use" in command("predict", quick, "-n", 8, *more).output
    edit(script, "[p['height']]", "[min(p['height'], 99)]")
    refusal = command("predict", quick, "-n", 8).output
    assert "later.py" in refusal and "--fresh" in refusal
    assert command("predict", quick, "-n", 8, "--fresh").exit_code == 0


def test_a_finished_run_is_returned_where_its_model_cannot_run(tmp_path):
    def absent(_):
        raise FileNotFoundError("solver")

    problem = Linear()
    first = quietly(problem.sampler(checkpoint=tmp_path / "run.db"), n_effective=50)
    with pytest.warns(sktorch.SktorchWarning, match="could not be run here"):
        again = problem.sampler(absent, checkpoint=tmp_path / "run.db").run(
            n_effective=50, progress=False
        )
    assert_identical(first, again)


@pytest.mark.parametrize("emulator", [False, True])
def test_a_stop_leaves_the_samples_under_a_limit_as_they_are(emulator, tmp_path):
    def run(checkpoint, **options):
        sampler = Linear().sampler(checkpoint=checkpoint, emulator=emulator)
        return quietly(sampler, max_calls=130, **options)

    assert run(tmp_path / "run.db", callback=lambda status: status.n_calls > 0).n_calls < 100
    assert_identical(run(tmp_path / "run.db"), run(None))

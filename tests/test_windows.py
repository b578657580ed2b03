"""A PEST case as a Windows user runs it. ``.ci/check-windows`` runs these under Wine."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from known import Linear, assert_identical, assert_moments, quietly
from pest_cases import edit, load, outputs, phi, quadrature, small, written

import sktorch

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows, or Wine")

MODEL = """
import math
p = [float(line) for line in open("model.in")]
with open("model.out", "w") as file:
    print("RESULTS", file=file)
    for t in range(1, 7):
        print(t, math.log(p[0] * p[2]) + p[1] * t + p[3], sep=", ", file=file)
"""
AWK = "awk -f model.awk model.in > model.out"


def case(folder, command):
    path = small(folder)
    batch = f'@echo off\n"{sys.executable}" -S -E model.py\n'
    written(folder, {"model.py": MODEL, "run model.bat": batch})
    edit(path, AWK, command)
    return path


def sktorch_command(*words):
    return [sys.executable, "-m", "sktorch", *map(str, words)]


def run(*words):
    return subprocess.run(sktorch_command(*words), capture_output=True, text=True)


@pytest.mark.parametrize(
    "command",
    [
        "python model.py",
        '"python model.py"',
        '"{python}" "model.py" > nul',
        "run model.bat",
        '".\\run model.bat"',
        '"./run model.bat"',
        '"..\\Program Files\\solver.bat"',
    ],
)
def test_each_way_to_write_a_command(command, tmp_path):
    path = case(tmp_path / "my case", command.format(python=sys.executable))
    (tmp_path / "Program Files").mkdir()
    shutil.copy(path.with_name("run model.bat"), tmp_path / "Program Files" / "solver.bat")
    np.testing.assert_allclose(load(path)[1]._forward([0.3, 0.1]), outputs([0.3, 0.1])[0])


def test_a_run_on_two_workers_survives_a_kill(tmp_path):
    path = case(tmp_path / "my case", "run model.bat")
    words = ["run", path, "--workers", 2, "--seed", 0, "--tolerance", 0.1]
    checkpoint = path.with_suffix(".db")
    with subprocess.Popen(sktorch_command(*words)) as process:
        while not (checkpoint.exists() and sktorch.Result.load(checkpoint).n_calls > 10):
            assert process.poll() is None
            time.sleep(0.1)
        children = psutil.Process(process.pid).children()
        process.kill()
    assert len(children) >= 2 and not psutil.wait_procs(children, timeout=60)[1]
    assert "Not running" in run("status", path).stdout
    resumed = run(*words)
    assert resumed.returncode == 0, resumed.stdout + resumed.stderr
    result = sktorch.Result.load(checkpoint)
    assert_moments(result.samples, *quadrature(phi), result.ess.min())
    assert not path.with_name("case.db-lock").exists()

    for more in ["export", path, "--format", "pest"], ["predict", path, "-n", 4, "--workers", 2]:
        done = run(*more)
        assert done.returncode == 0, done.stdout + done.stderr
    with path.with_name("case-model.csv").open(newline="") as file:
        means = [float(row["mean"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(means, result.predict(lambda x: outputs(x)[0], 4).mean(axis=0))
    assert run(*words, "--fresh", "--max-calls", 1).returncode == 75


@pytest.mark.skipif("SKTORCH_TEST_SHARE" not in os.environ, reason="needs a network share")
def test_a_checkpoint_on_a_share():
    problem = Linear()
    with tempfile.TemporaryDirectory(dir=os.environ["SKTORCH_TEST_SHARE"]) as folder:
        quietly(problem.sampler(checkpoint=Path(folder, "run.db")), max_calls=100)
        resumed = quietly(problem.sampler(checkpoint=Path(folder, "run.db")))
    assert_identical(resumed, quietly(problem.sampler()))

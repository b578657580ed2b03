"""The manual's examples, run as a reader would run them."""

import importlib.util
import itertools
import re
import runpy
import socket
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest
from known import ROOT, assert_posterior, run_script

import sktorch

EXAMPLES = ROOT / "docs" / "examples"
BLOCK = re.compile(r"^(\.\. Not run.*\n)?\.\. code-block:: python\n((?:\n|   .*\n)+)", re.MULTILINE)
# An example that asks for no verdict gets none.
STRICT = """import warnings, sktorch
warnings.filterwarnings("error", "(?!.*n_effective=0)", sktorch.ConvergenceWarning)
"""
PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]


def code_of(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return "".join(textwrap.dedent(code) for skipped, code in blocks if not skipped)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem) for page in PAGES if code_of(page)],
)
def test_page_runs(page, tmp_path):
    start, end = STRICT, ""
    if page.stem == "stochastic" and not importlib.util.find_spec("starsim"):
        pytest.skip("The page's example needs Starsim.")
    if page.stem in ("large", "stochastic"):  # they stop short on purpose
        start += 'warnings.filterwarnings("ignore", "Approximate")\n'
        end = 'assert result.verdict == "approximate"'
    run_script(tmp_path, start + code_of(page) + end)


def test_an_example_that_does_not_converge_would_fail(tmp_path):
    example = """
        import numpy, sktorch, scipy.stats
        likelihood = sktorch.Likelihood(numpy.sin, [0.5], noise_std=0.1)
        sktorch.Sampler([scipy.stats.norm()], likelihood).run(max_calls=1)
    """
    with pytest.raises(AssertionError, match="Not converged"):
        run_script(tmp_path, STRICT + textwrap.dedent(example))


def test_every_public_name_is_in_the_api_page():
    documented = re.findall(r"auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text())
    assert sorted(documented) == sorted(sktorch.__all__)


def test_slurm_script_is_valid_bash():
    assert subprocess.run(["bash", "-n", EXAMPLES / "job.sh"]).returncode == 0


def test_ask_and_tell_across_processes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in itertools.count():
        if k % 8 == 0:
            run_script(tmp_path, (EXAMPLES / "one_round.py").read_text())
        else:  # which saves the imports
            runpy.run_path(EXAMPLES / "one_round.py")
        if (tmp_path / "result.db").exists():
            break
        np.save(tmp_path / "outputs.npy", np.load(tmp_path / "points.npy"))
    assert_posterior(
        sktorch.Result.load(tmp_path / "result.db"), SimpleNamespace(mean=0.5, var=0.5)
    )


def test_umbridge_on_loopback(tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-u", EXAMPLES / "umbridge_server.py", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert f"http://127.0.0.1:{port}" in server.stdout.readline()
            run_script(
                tmp_path, (EXAMPLES / "umbridge_client.py").read_text(), f"http://127.0.0.1:{port}"
            )
        finally:
            server.kill()
    matrix = np.column_stack([np.ones(3), np.arange(3)])
    cov = np.linalg.inv(np.eye(2) + matrix.T @ matrix / 0.25)
    truth = SimpleNamespace(mean=cov @ matrix.T @ [0.5, 1.0, 1.4] / 0.25, var=np.diag(cov))
    assert_posterior(sktorch.Result.load(tmp_path / "result.db"), truth)

"""Asynchronous runs, timeouts and programs' files on real pools, on loopback."""

import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from known import assert_posterior, quietly, run_script
from pest_cases import edit
from test_cli import command, project  # noqa: F401
from test_pools import SPAWN, P, at_the_largest_first_draw, client, run, workers  # noqa: F401

import sktorch

# ruff: noqa: F811


def fitted(pool):
    matrix = P.matrix

    def forward(x):
        time.sleep(0.02 if x[0] > 0 else 0.001)
        return matrix @ x

    own = P.sampler(forward, pool=pool, n_particles=None, emulator=True, asynchronous=True)
    return quietly(own, n_effective=100)


@pytest.mark.parametrize("make", [lambda: nullcontext(2), lambda: SPAWN.Pool(2)])
def test_local_workers(make):
    with make() as pool:
        assert_posterior(fitted(pool), P)
    assert not workers()


def test_dask_with_a_worker_that_joins(client):
    threading.Timer(0.5, client.cluster.scale, [3]).start()
    assert_posterior(fitted(client), P)


def test_mpi(tmp_path):
    source = """
        import test_clusters
        from mpi4py.futures import MPIPoolExecutor
        if __name__ == "__main__":
            with MPIPoolExecutor() as pool:
                test_clusters.fitted(pool).save("mpi.db")
    """
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [mpiexec, "-hosts", "127.0.0.1", "-launcher", "fork", "-n", "3"]
    run_script(tmp_path, source, launcher=launcher, flags=["-m", "mpi4py.futures"])
    assert_posterior(sktorch.Result.load(tmp_path / "mpi.db"), P)


def test_a_timeout_holds_on_dask(client):
    forward = at_the_largest_first_draw(lambda: time.sleep(600))
    sampler = P.sampler(forward, pool=client, likelihood={"timeout": 1, "on_error": "reject"})
    result = quietly(sampler, max_calls=32)
    assert result.n_failed == 1 and any("1 timed out" in one for one in result.warnings)
    assert not workers()


@pytest.fixture
def far_away(tmp_path):
    """A Dask client whose two workers see an empty folder in the place of the model's."""
    folder = tmp_path / "model"
    folder.mkdir()
    hiding = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', folder]
    if not shutil.which("unshare") or subprocess.run([*hiding, "true"]).returncode:
        pytest.skip("This system gives a process no mounts of its own.")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        line += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        disks = [tmp_path / "first", tmp_path / "second"]
        processes = []
        for disk in disks:
            disk.mkdir()
            env = os.environ | {"TMPDIR": str(disk)}
            processes.append(subprocess.Popen([*hiding, *line], env=env, stderr=subprocess.DEVNULL))
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, folder, disks
        finally:
            for process in processes:
                process.kill()
                process.wait()


def test_workers_that_share_no_disk_get_the_models_files_once(far_away, tmp_path):
    client, folder, disks = far_away
    (folder / "tables").mkdir()
    (folder / "tables" / "matrix").write_text(
        "".join(f"{a} {b} {c}\n" for a, b, c in P.matrix.tolist())
    )
    solver = folder / "solve"
    solver.write_text(
        f"""#!/bin/sh
        ls -i "$0" >> "{tmp_path}/programs"
        set -- $(cat parameters.txt)
        awk -v a=$1 -v b=$2 -v c=$3 '{{printf "%.17g\\n", a * $1 + b * $2 + c * $3}}' tables/matrix
        """
    )
    solver.chmod(0o755)
    model = sktorch.CommandModel([solver], files=[folder / "tables"])
    result = quietly(P.sampler(model, pool=client), max_calls=64)
    np.testing.assert_allclose(result.predictions, result.samples @ P.matrix.T, atol=1e-12)
    assert result.n_calls == 64
    assert len(set((tmp_path / "programs").read_text().splitlines())) == 2
    assert not [path for disk in disks for path in disk.glob("sktorch-files-*")]


def test_workers_that_share_the_disk_are_sent_nothing(client, tmp_path, monkeypatch):
    monkeypatch.setattr("sktorch._programs.shipping.Shipped.archive", property(pytest.fail))
    (tmp_path / "outputs").write_text("1 2 3 4 5 6")
    model = sktorch.CommandModel(["cat", "outputs"], files=[tmp_path / "outputs"])
    assert quietly(P.sampler(model, pool=client), max_calls=32).n_calls == 32


def test_the_command_line_takes_the_options_and_shows_the_busy_workers(project):
    edit(project, "timeout = 60", "retries = -1")
    assert "model.retries: expected 0 or more" in command("check", project).output
    edit(project, "retries = -1", "retries = 2")
    edit(project, "[run]", "[run]\nasynchronous = true")
    edit(project.with_name("simulate.py"), "import math", "import math, time\ntime.sleep(0.1)")
    line = [sys.executable, "-m", "sktorch", "run", project, "--workers", "3", "--max-calls", "70"]
    shown = ""
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and "of 3 workers busy" not in shown:
            shown = command("status", project).output
    assert "of 3 workers busy" in shown and process.returncode == 75
    tally = sktorch.Result.load(project.with_suffix(".db"))._record.tally
    assert tally.asynchronous and tally.retries == 2
    assert "busy" not in command("status", project).output

import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from known import AFFINE, Counted, Linear, assert_identical, quietly, run_script, start_script
from scipy import stats
from test_cli import command

import sktorch
from experiments.safety import kill_repeatedly
from sktorch._interrupts import as_interrupt
from sktorch._storage import codec, database, locks

P = Linear()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run #1 ?mode=ro %41'.db"


def test_every_restart_continues_and_repeats_only_one_call(path):
    """Each sampler is new, and is interrupted part-way through a batch."""

    def forward(x):
        if next(budget, None) is None:
            raise KeyboardInterrupt
        return model(x)

    model = Counted(P.forward)
    for restarts in range(100):
        budget = iter(range(77))
        result = quietly(P.sampler(forward, checkpoint=path))
        new_calls = result.n_calls - restarts
        assert sktorch.Result.load(path).n_calls == result.n_calls == len(model.seen)
        if result.converged:
            break
    clean = quietly(P.sampler(P.forward))
    assert_identical(result, clean)
    assert new_calls == clean.n_calls and result.history == clean.history
    assert [p.name for p in path.parent.iterdir()] == [path.name]


def test_finished_run_returns_at_once_and_extends(path):
    first, model = quietly(P.sampler(P.forward, checkpoint=path, seed=None)), Counted(P.forward)
    assert_identical(quietly(P.sampler(model, checkpoint=path, seed=None)), first)
    assert_identical(sktorch.Result.load(path), first)
    assert len(model.seen) == 1  # to see that it is the same model
    model.seen.clear()
    longer = quietly(P.sampler(model, checkpoint=path, seed=None), n_effective=1500)
    assert longer.ess.min() >= 1500 and longer.n_calls == first.n_calls + len(model.seen)


def test_each_slow_call_is_on_disk_before_the_next_begins(path):
    def slow(x):
        on_disk.append(sktorch.Result.load(path).n_calls)
        time.sleep(0.05)
        return P.forward(x)

    on_disk = []
    quietly(P.sampler(slow, checkpoint=path, n_particles=16), max_calls=32)
    assert on_disk == list(range(32))


def test_sigkills_on_a_run_with_the_flow(tmp_path):
    report = kill_repeatedly(tmp_path, kills=3, is_brief=True)
    assert report["kills"] == 3 and report["kills_in_writes"] >= 1
    assert report["identical"] and report["used_splines"]
    assert report["most_seconds_repeated"] <= 1.1


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("pool", [None, 2])
def test_signals_stop_cleanly_and_a_live_run_can_be_read_but_not_joined(
    tmp_path, signal_number, pool
):
    source = f"""
        import signal, time, known
        signal.signal(signal.SIGINT, signal.default_int_handler)
        P = known.Linear()
        def slow(x):
            time.sleep(0.02)
            return P.forward(x)
        print(P.sampler(slow, checkpoint="run.db", pool={pool}).run(progress=False).n_calls)
    """
    process, path = start_script(tmp_path, source), tmp_path / "run.db"
    while not (path.exists() and path.stat().st_size and sktorch.Result.load(path).n_calls > 40):
        assert process.poll() is None
        time.sleep(0.05)
    with pytest.raises(sktorch.CheckpointError, match="in use"):
        quietly(P.sampler(P.forward, checkpoint=path))
    process.send_signal(signal_number)
    stdout, stderr = process.communicate(timeout=60)
    assert process.returncode == 0 and "interrupt" in stderr and "Traceback" not in stderr
    model = Counted(P.forward)
    result = quietly(P.sampler(model, checkpoint=path))
    assert_identical(result, quietly(P.sampler(P.forward)))
    assert len(model.seen) == result.n_calls - int(stdout)


def test_a_sampler_that_has_been_overtaken_cannot_write(path):
    stale = P.sampler(checkpoint=path)
    quietly(P.sampler(checkpoint=path), max_calls=100)
    before = path.read_bytes()
    with pytest.raises(sktorch.CheckpointError, match="Another sampler"):
        quietly(stale)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"prior": [stats.norm(0, 1.001)] * 3}, "prior"),
        ({"prior": [stats.norm()] * 4}, "prior"),
        ({"prior": {"x": (stats.norm(), 3)}}, "parameters"),
        ({"likelihood": sktorch.Likelihood(P.forward, P.data + 1e-6, noise_std=0.3)}, "data"),
        ({"likelihood": P.likelihood(noise_std=0.31)}, "noise"),
        ({"likelihood": P.likelihood(noise_std=None, noise_cov=0.08 * np.eye(6) + 0.01)}, "noise"),
        ({"n_particles": 64}, "n_particles"),
        ({"kernel": sktorch.TPCNKernel(steps=3)}, "kernel"),
        ({"kernel": sktorch.PCNKernel()}, "kernel"),
        ({"emulator": True}, "emulator"),
        ({"seed": 1}, "seed"),
    ],
)
def test_checkpoint_of_another_problem_is_refused_untouched(path, change, named):
    quietly(P.sampler(checkpoint=path), max_calls=100)
    before = path.read_bytes()
    same = {
        "prior": P.prior,
        "likelihood": P.likelihood(),
        "n_particles": 32,
        "preconditioner": AFFINE,
    }
    with pytest.raises(sktorch.CheckpointError, match=f"different .*{named}"):
        sktorch.Sampler(**same | change, checkpoint=path)
    assert path.read_bytes() == before


def test_other_rounding_and_another_device_are_the_same_problem(path):
    quietly(P.sampler(checkpoint=path, preconditioner=sktorch.FlowPreconditioner()), max_calls=100)
    likelihood = sktorch.Likelihood(P.forward, P.data * (1 + 4e-16), noise_std=0.1 + 0.2)
    flow = sktorch.FlowPreconditioner(device="cpu")
    sampler = sktorch.Sampler(
        P.prior, likelihood, n_particles=32, preconditioner=flow, checkpoint=path
    )
    assert quietly(sampler, max_calls=100).n_calls == 96 + 1


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:9000]), "damaged"),
        (lambda p: p.write_text("my thesis"), "not an sktorch file"),
        (lambda p: p.write_text("x"), "not an sktorch file"),
        (
            lambda p: execute(p, "UPDATE arrays SET npy = zeroblob(length(npy)) WHERE rowid = 1"),
            "checksum",
        ),
        (
            lambda p: execute(p, "UPDATE documents SET json = replace(json, '500', '501')"),
            "checksum",
        ),
        (lambda p: execute(p, "DELETE FROM arrays"), "damaged"),
        (lambda p: execute(p, "PRAGMA user_version = 99"), "newer"),
        (lambda p: execute(p, "PRAGMA application_id = 7"), "not one written by sktorch"),
    ],
)
def test_damaged_or_foreign_file_is_refused_untouched(path, spoil, message):
    quietly(P.sampler(checkpoint=path), max_calls=100)
    spoil(path)
    before = path.read_bytes()
    for opening in (lambda: P.sampler(checkpoint=path), lambda: sktorch.Result.load(path)):
        with pytest.raises(sktorch.CheckpointError, match=message):
            opening()
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["missing/run.db", "."])
def test_unusable_path_fails_at_once(tmp_path, name):
    with pytest.raises(sktorch.CheckpointError, match="cannot be"):
        P.sampler(checkpoint=tmp_path / name)


def test_full_disk_leaves_the_last_good_state(tmp_path):
    source = """
        import os, resource, known, sktorch
        P = known.Linear()
        known.quietly(P.sampler(checkpoint="run.db"), max_calls=100)
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("run.db") + 8192,) * 2)
        try:
            known.quietly(P.sampler(checkpoint="run.db"))
        except sktorch.CheckpointError as error:
            print(error)
    """
    assert "cannot be written" in run_script(tmp_path, source)
    assert sktorch.Result.load(tmp_path / "run.db").n_calls >= 96
    assert_identical(quietly(P.sampler(checkpoint=tmp_path / "run.db")), quietly(P.sampler()))


def test_file_grows_only_by_its_list_of_calls(path):
    sampler, sizes = Linear(noise=1e-9).sampler(checkpoint=path, n_particles=256), []
    sampler.n_effective = 0
    while not sampler.done:
        sampler.tell(P.forward(sampler.ask()))
        sizes.append(path.stat().st_size)
    quarter = len(sizes) // 4
    listed = 3 * quarter * 256 * 8 * (P.prior.dim + 2)
    assert len(sizes) > 80 and sizes[-1] < 1.3 * (sizes[quarter] + listed)
    assert execute(path, "PRAGMA journal_mode") == [("delete",)]


def test_saved_result_is_whole_and_cannot_replace_a_checkpoint(path, tmp_path):
    result = quietly(P.sampler(checkpoint=path))
    for _ in range(2):
        result.save(tmp_path / "result.db")
    loaded = sktorch.Result.load(tmp_path / "result.db")
    assert_identical(loaded, result)
    assert loaded.summary() == result.summary() and loaded.history == result.history
    with pytest.raises(sktorch.CheckpointError, match="is a checkpoint"):
        result.save(path)
    with pytest.raises(sktorch.CheckpointError, match="saved result"):
        P.sampler(checkpoint=tmp_path / "result.db")
    with pytest.raises(sktorch.CheckpointError, match="cannot be written"):
        result.save(tmp_path / "missing" / "result.db")


leaves = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | arrays.arrays(st.sampled_from(["f8", "f4", "i8", "?"]), arrays.array_shapes(min_side=0))
)


@given(
    st.recursive(
        leaves, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
    )
)
def test_codec_round_trip(value):
    text, found = codec.Encoder().encode(value)
    decoded = codec.decode(text, {key: codec.array_bytes(array) for key, array in found.items()})
    np.testing.assert_equal(decoded, value)


def test_codec_holds_data_only():
    with pytest.raises(sktorch.CheckpointError, match="cannot be saved"):
        codec.Encoder().encode({"network": np.array([object()])})
    with pytest.raises(KeyError):
        codec.decode(json.dumps({"Path": {}}), {})


def test_a_journal_left_by_a_deleted_run_does_not_harm_the_next(tmp_path):
    source = """
        import os, sqlite3, known
        known.quietly(known.Linear().sampler(checkpoint="run.db"), max_calls=300)
        connection = sqlite3.connect("run.db", isolation_level=None)
        connection.executescript("PRAGMA cache_size = 1; BEGIN")
        connection.execute("UPDATE arrays SET npy = randomblob(90000)")
        os._exit(0)
    """
    run_script(tmp_path, source)
    (tmp_path / "run.db").unlink()
    assert (tmp_path / "run.db-journal").stat().st_size
    assert_identical(
        quietly(P.sampler(checkpoint=tmp_path / "run.db", seed=1)), quietly(P.sampler(seed=1))
    )


NO_LOCKS = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#define REFUSING(name) int name(int fd, int command, void *argument) { \
    if (command >= 5 && command <= 7) { errno = ENOSYS; return -1; } \
    return ((int (*)(int, int, void *)) dlsym(RTLD_NEXT, #name))(fd, command, argument); }
REFUSING(fcntl) REFUSING(fcntl64)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it replaces a function of the C library")
def test_a_file_system_without_locks_is_named_and_still_works(tmp_path, monkeypatch):
    library = tmp_path / "nolocks.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-ldl"],
        input=NO_LOCKS,
        text=True,
        check=True,
    )
    quietly(P.sampler(checkpoint=tmp_path / "run.db"), max_calls=100)
    monkeypatch.setenv("LD_PRELOAD", str(library))
    source = """
        import known, pytest, sktorch
        assert sktorch.Result.load("run.db").n_calls == 96
        with pytest.warns(sktorch.SktorchWarning, match="no POSIX locks"):
            sampler = known.Linear().sampler(checkpoint="run.db")
        known.quietly(sampler).save("result.db")
    """
    run_script(tmp_path, source)
    assert_identical(sktorch.Result.load(tmp_path / "result.db"), quietly(P.sampler()))


def unfinished_write(path):
    """As another node sees it where locks are local: half written, with no lock in sight."""
    writer = sqlite3.connect(f"{path.as_uri()}?nolock=1", uri=True, isolation_level=None)
    writer.executescript("PRAGMA cache_size = 1; BEGIN")
    writer.execute("CREATE TABLE more AS SELECT randomblob(500000) AS bytes")
    writer.execute("UPDATE documents SET digest = digest || 'x'")
    writer.execute("INSERT INTO more VALUES (randomblob(500000))")
    return writer


@pytest.mark.parametrize("words", [None, ["status"], ["export"]], ids=str)
def test_reading_never_touches_a_write_whose_locks_it_cannot_see(path, words):
    quietly(P.sampler(checkpoint=path), max_calls=100)
    journal = path.with_name(f"{path.name}-journal")
    with closing(unfinished_write(path)) as writer:
        before = path.read_bytes(), journal.read_bytes()
        if words:
            assert command(*words, path).exit_code == 0
        else:
            assert sktorch.Result.load(path).n_calls == P.sampler(checkpoint=path)._run.calls == 96
        assert (path.read_bytes(), journal.read_bytes()) == before
        writer.execute("UPDATE documents SET digest = rtrim(digest, 'x')")
        writer.execute("COMMIT")
    assert_identical(quietly(P.sampler(checkpoint=path)), quietly(P.sampler()))


def test_a_read_that_a_write_disturbed_is_made_again(path, tmp_path, monkeypatch):
    quietly(P.sampler(checkpoint=path), max_calls=100)
    quietly(P.sampler(checkpoint=tmp_path / "later.db"), max_calls=200)
    later, contents = [(tmp_path / "later.db").read_bytes()], database._contents

    def disturbed(*arguments):
        if later:
            path.write_bytes(later.pop())
        return contents(*arguments)

    monkeypatch.setattr(database, "_contents", disturbed)
    assert sktorch.Result.load(path).n_calls == 192


def test_status_does_not_call_a_run_dead_whose_lock_is_another_machine_s(path, monkeypatch):
    quietly(P.sampler(checkpoint=path), max_calls=100)
    lock = path.with_name(f"{path.name}-lock")
    with locks.locked(path):
        assert locks.is_in_use(path)
        left_behind = lock.read_bytes()
    lock.write_bytes(left_behind)
    assert "Not running" in command("status", path).output
    monkeypatch.setattr("socket.gethostname", lambda: "another node")
    assert "may be running" in command("status", path).output


def test_a_windows_share_is_no_uri_authority():
    uri = database.uri_of(PureWindowsPath(r"\\server\share\my run.db"))
    assert uri == "file:////server/share/my%20run.db"
    assert database.uri_of(PureWindowsPath(r"C:\runs\a.db")) == "file:///C:/runs/a.db"


def test_a_signal_that_the_system_lacks_is_passed_over(monkeypatch):
    """As on Windows, where the bilby plug-in has no SIGALRM to listen for."""
    monkeypatch.delattr(signal, "SIGALRM")
    with as_interrupt("SIGALRM"), as_interrupt("SIGTERM"):
        assert callable(signal.getsignal(signal.SIGTERM))

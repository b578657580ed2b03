"""Files of each released format version must always open, whole. Never regenerate them."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import stored
from known import Counted, Weighted, assert_posterior, quietly
from scipy import stats

import sktorch
from sktorch._storage import schema

DATA = Path(__file__).parent / "data"
VERSION_1 = json.loads((DATA / "v1-checkpoints.json").read_text())
LATER = {v: json.loads((DATA / f"v{v}-files.json").read_text()) for v in (2, 3, 4)}
LINEAR = {v: json.loads((DATA / f"v{v}-linear.json").read_text()) for v in (3, 4)}


def forward(x):
    return np.array([x[0] ** 2, x[1] - x[0] ** 2]), {"sum": x.sum()}


def make(path, model=forward, **options):
    likelihood = sktorch.Likelihood(model, [1.0, 0.0], noise_std=0.4, derived=["sum"])
    prior = {"a": stats.norm(), "b": stats.norm()}
    return sktorch.Sampler(prior, likelihood, n_particles=64, seed=0, checkpoint=path, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [("flow", {}), ("emulator", {"emulator": sktorch.Emulator(width=8, training_steps=200)})],
)
def test_version_1_checkpoint_continues_from_the_middle_of_a_batch(name, options, tmp_path):
    path = shutil.copy(DATA / f"v1-{name}-checkpoint.db", tmp_path)
    before, model = sktorch.Result.load(path), Counted(forward)
    assert before.n_calls % 64 == 10 and before.history[-1]["beta"] == 1
    result = quietly(make(path, model, **options))
    assert result.n_calls == before.n_calls + len(model.seen)
    draws = np.random.default_rng(0).standard_normal((10**6, 2))
    outputs = np.c_[draws[:, 0] ** 2, draws[:, 1] - draws[:, 0] ** 2]
    assert_posterior(result, Weighted(draws, stats.norm.logpdf([1, 0], outputs, 0.4).sum(axis=1)))


def facts(result):
    return {
        "n_calls": result.n_calls,
        "n_rounds": result.n_rounds,
        "rows": len(result.history),
        "samples": len(result.samples),
        "total": result.samples.sum(),
        "warning": "".join(result.warnings[:1])[:40],
        "log_evidence": result.log_evidence if result.log_evidence < 0 else None,
    }


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_result_opens_whole(version):
    result = sktorch.Result.load(DATA / f"v{version}-result.db")
    assert result.converged and result.names == ["a", "b"]
    if version == 1:
        assert (len(result.samples), result.n_calls, result.n_failed) == (1280, 2688, 0)
        assert result.log_evidence == pytest.approx(-2.5513399, abs=1e-6)
    else:
        assert facts(result) == pytest.approx(LATER[version]["result"])
        assert sum(len(calls.values) for calls in result._record.calls) == result.n_calls
    np.testing.assert_allclose(result.predictions, [forward(x)[0] for x in result.samples])
    np.testing.assert_allclose(result["sum"], result["a"] + result["b"])
    expected = stats.norm.logpdf([1, 0], result.predictions, 0.4).sum(axis=1)
    np.testing.assert_allclose(result.log_likelihood, expected)
    assert "Converged" in result.summary()
    assert result.history[-1]["stage"] == ("posterior" if version == 1 else "exact")


#: Of each version, one run of the default and one of the emulator go on to the end. So do those
#: that are about to end, and each of the linear emulator's.
FINISHED = {
    1: ("mix", "exact-noise", "handover", "probe", "halted", "uncorrected"),
    2: ("posterior", "exact", "search", "probe", "uncorrected"),
    3: ("weighing",),
    4: ("learning", "default", "waiting"),
}
STORED = [(1, name, VERSION_1[name] | {"script": name}) for name in VERSION_1] + [
    (version, name, expected)
    for version, files in LATER.items()
    for name, expected in files.items()
    if name != "result"
]


REWORDED = {
    "The emulator's miss is counted as noise,": "The emulator's error is counted as noise",
    "The run has reached beta = 1, but has no": "The run is near the posterior, but has n",
}


def assert_opens_whole(before, expected):
    found = facts(before)
    expected = expected | {"warning": REWORDED.get(expected["warning"], expected["warning"])}
    assert found == pytest.approx({key: expected[key] for key in found})


@pytest.mark.parametrize(
    ("version", "name", "expected"), STORED, ids=[f"{v}-{n}" for v, n, _ in STORED]
)
def test_checkpoint_of_every_stage_opens_whole_and_resumes(version, name, expected, tmp_path):
    path, script = (
        shutil.copy(DATA / f"v{version}-{name}-checkpoint.db", tmp_path),
        expected["script"],
    )
    before, model = sktorch.Result.load(path), Counted(stored.SCRIPTS[script][0])
    assert_opens_whole(before, expected)
    sampler, to_the_end = stored.sampler(script, path, lambda _: model), name in FINISHED[version]
    rounds = np.inf if to_the_end else before.n_rounds + (5 if name == "guided" else 2)
    result = quietly(sampler, callback=lambda status: status.n_rounds >= rounds)
    assert result.n_calls == sktorch.Result.load(path).n_calls
    assert_counted(result, before, model)
    assert sum(len(c.values) for c in result._record.calls) >= sum(
        len(c.values) for c in before._record.calls
    )
    if script in ("probe", "halted", "uncorrected"):
        assert ("kernel=None" if script == "uncorrected" else "stochastic") in " ".join(
            result.warnings
        )
    elif to_the_end or result.converged:
        assert_posterior(result, stored.truth(script))
    else:
        assert result.n_rounds == rounds
    assert name != "guided" or result.history[-1]["guided_acceptance"] > 0


def assert_counted(result, before, model):
    """A run that had already ended only repeats a call to check its model, and saves nothing."""
    if result.n_calls == before.n_calls:
        assert len({tuple(point) for point in model.seen}) == 1
    else:
        assert result.n_calls == before.n_calls + len(model.seen)


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in LINEAR for name in LINEAR[v]])
def test_checkpoint_of_the_linear_emulator_opens_whole_and_resumes(version, name, tmp_path):
    path = shutil.copy(DATA / f"v{version}-{name}-checkpoint.db", tmp_path)
    before, model = sktorch.Result.load(path), Counted(stored.Wide.forward)
    assert_opens_whole(before, LINEAR[version][name])
    tolerance = None if name == "correcting" else 0.25
    result = quietly(stored.Wide.sampler(path, model), n_effective=100, tolerance=tolerance)
    assert_counted(result, before, model)
    assert result.exact == (tolerance is None)
    assert_posterior(result, stored.Wide)


def test_every_field_of_a_stored_class_has_a_stored_name():
    for record in schema.RECORDS.values():
        assert list(record.attributes.values()) == [field.name for field in fields(record.cls)]

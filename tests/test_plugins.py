"""bilby and Cobaya, each in a process of its own, on one problem with an exact answer.

a ~ N(0, 1) is seen as 1 ± 0.5 and kept above 0. An angle is seen at its wrap. k is fixed at 2.
"""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from known import SIGMAS, assert_moments, run_script
from scipy import special, stats

A = stats.truncnorm(-0.8 / 0.2**0.5, np.inf, 0.8, 0.2**0.5)
LOG_EVIDENCE = (
    stats.norm.logpdf(1, 0, 1.25**0.5) + stats.norm.logcdf(0.8 / 0.2**0.5) + np.log(special.i0(9))
)

BILBY = """
import json, sys, bilby, numpy as np
from bilby.core import prior

class Seen(bilby.Likelihood):
    def log_likelihood(self, parameters=None):
        p = parameters
        height = 9 * np.cos(p["angle"]) - np.log(0.5 * np.sqrt(2 * np.pi))
        return height - 0.5 * (p["k"] * (p["a"] - 1)) ** 2

def convert(sample, *_, **__):
    sample = sample.copy()
    sample["twice"] = 2 * sample["a"]
    return sample

def run(mean=0, **options):
    entries = {"a": prior.Normal(mean, 1), "k": 2.0, "twice": prior.Constraint(0, 100)}
    entries["angle"] = prior.Uniform(0, 2 * np.pi, boundary="periodic")
    priors = prior.PriorDict(entries, conversion_function=convert)
    options |= {"seed": 0, "conversion_function": convert} | json.loads(sys.argv[1])
    return bilby.run_sampler(Seen(), priors, sampler="sktorch", **options)

if __name__ == "__main__":
    early = run(max_calls=40 if "emulator" in sys.argv[1] else 300)
    assert not early.meta_data["sktorch"]["converged"]
    run()
    result = bilby.read_in_result(outdir="outdir", label="label")
    try:
        run(mean=1)
        sys.exit("Another prior was resumed.")
    except Exception as error:
        assert "other priors" in str(error)
    found = {name: result.posterior[name].tolist() for name in ("a", "angle", "twice")}
    verdict = {name: bool(result.meta_data["sktorch"][name]) for name in ("converged", "exact")}
    evidence = {"logZ": result.log_evidence, "logZstd": result.log_evidence_err}
    json.dump(found | verdict | evidence, open("found.json", "w"))
"""

COBAYA = """
import json, sys, cobaya, numpy as np
from cobaya import mpi

def seen(a, angle, k):
    return -0.5 * (k * (a - 1)) ** 2 - np.log(0.5 * np.sqrt(2 * np.pi)) + 9 * np.cos(angle)

def run(**options):
    params = {"a": {"prior": {"dist": "norm", "loc": 0, "scale": 1}}, "k": 2}
    params["twice"] = {"derived": "lambda a: 2 * a"}
    params["angle"] = {"prior": {"min": 0, "max": 2 * np.pi}, "periodic": True}
    options |= {"seed": 0} | json.loads(sys.argv[1])
    info = {"likelihood": {"seen": seen}, "params": params, "sampler": {"sktorch": options}}
    info["prior"] = {"positive": "lambda a: np.log(2) if a > 0 else -np.inf"}
    return cobaya.run(info, output="chains/fit", resume=True)[1].products()

if __name__ == "__main__":
    early, products = run(max_calls=40 if "emulator" in sys.argv[1] else 600), run(max_calls=None)
    if mpi.is_main_process():
        assert not early["converged"]
        (sample,) = cobaya.load_samples("chains/fit")
        assert len(sample) == len(products.pop("sample"))
        found = {name: sample[name].tolist() for name in ("a", "angle", "twice")}
        json.dump(found | products, open("found.json", "w"))
"""


def check(folder, options):
    found = json.loads((folder / "found.json").read_text())
    assert found["converged"] and found["exact"] == ("tolerance" not in options)
    samples = np.c_[found["a"], (np.array(found["angle"]) + np.pi) % (2 * np.pi) - np.pi]
    assert_moments(samples, [A.mean(), 0], np.array([A.var(), stats.vonmises(9).var()]), 500, 3.2)
    np.testing.assert_allclose(found["twice"], 2 * samples[:, 0], rtol=1e-6)
    assert abs(found["logZ"] - LOG_EVIDENCE - np.log(2)) < SIGMAS * found["logZstd"] < 0.3


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (BILBY, {"npool": 2}),
        (BILBY, {"emulator": True, "tolerance": 0.25}),
        (COBAYA, {"workers": 2}),
        (COBAYA, {"emulator": True, "tolerance": 0.25}),
    ],
    ids=["bilby", "bilby-tolerance", "cobaya", "cobaya-tolerance"],
)
def test_stop_resume_and_the_frameworks_own_result(source, options, tmp_path):
    run_script(tmp_path, source, json.dumps(options))
    check(tmp_path, options)


def test_cobaya_under_mpi(tmp_path):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [mpiexec, "-hosts", "127.0.0.1", "-launcher", "fork", "-n", "2"]
    run_script(tmp_path, COBAYA, json.dumps({"emulator": True}), launcher=launcher)
    check(tmp_path, {})


def script_output(tmp_path, source):
    return json.loads(run_script(tmp_path, source).splitlines()[-1])


BILBY_PRIORS = """
import json, os, signal, bilby, numpy as np, sktorch
from bilby.core import prior
bilby.core.utils.logger.setLevel("ERROR")

class Seen(bilby.Likelihood):
    calls, centre, alarm = [], 0.0, None
    def log_likelihood(self, parameters=None):
        self.calls.append(dict(parameters))
        if len(self.calls) == self.alarm:
            os.kill(os.getpid(), signal.SIGALRM)
        return -0.5 * sum((parameters[k] - self.centre) ** 2 for k in "abc") / 50**2

def follows(reference, b):
    return {"minimum": b, "maximum": b + 1}

def entries(kind):
    pair = {"names": ["a", "b"], "mus": [[10, -10]], "covs": [[[1, 0.8], [0.8, 1]]]}
    if kind == "mixture":
        pair |= {"nmodes": 2, "mus": [[10, -10], [20, -20]], "weights": [0.3, 0.7]}
        pair["covs"] *= 2
    if kind == "bounded":
        pair["bounds"] = [(10, 99), (-99, 99)]
    dist = prior.MultivariateGaussianDist(**pair)
    found = {k: prior.MultivariateGaussian(dist, k) for k in "ab"} | {"c": prior.LogUniform(2, 4)}
    if kind in ("plain", "conditional"):
        found |= {"a": prior.PowerLaw(2, 9, 11), "b": prior.TruncatedNormal(-10, 1, -12, -9)}
    if "conditional" in kind:
        found["c"] = prior.ConditionalUniform(follows, minimum=0, maximum=1)
    return found | {"k": 2.0}

def run(priors, label, **options):
    options |= {"n_particles": 128, "seed": 0, "progress": False, "save": False, "label": label}
    return bilby.run_sampler(Seen(), priors, sampler="sktorch", **options)

rng, found = np.random.default_rng(0), {}
for kind in "plain", "joint", "mixture", "bounded", "conditional", "conditional on joint":
    for turn in range(2):
        given = entries(kind)
        holder = prior.ConditionalPriorDict if "conditional" in kind else prior.PriorDict
        priors = holder({k: given[k] for k in rng.permutation(list(given)).tolist()})
        label = f"{kind}{turn}"
        held = run(priors, label, max_calls=128).posterior
        points, first = held[list("abck")].to_dict("records"), Seen.calls[-128:]
        saved = sktorch.Result.load(f"outdir/sktorch_{label}/run.db")
        if kind in ("plain", "conditional"):
            own = [sum(given[k].ln_prob(p[k]) for k in "ab") for p in points]
        else:
            own = given["a"].dist.ln_prob(held[["a", "b"]].to_numpy())
        again = [Seen().log_likelihood(p) for p in points]
        found[label] = {
            "received": all(point in first for point in points),
            "likelihood": np.allclose(held.log_likelihood, again),
            "prior": bool(np.min(own) > -14 and held.a.min() > 5 > held.c.max()),
            "condition": "conditional" not in kind or bool((held.c - held.b).between(0, 1).all()),
            "status": np.array_equal(saved["a"], held.a) and saved.names[0].startswith("quantile("),
        }
Seen.centre = 30.0
try:
    run(priors, label, max_calls=256)
except sktorch.CheckpointError as error:
    found["new data"] = {"noticed": "resume=False" in str(error)}
Seen.alarm = len(Seen.calls) + 50
try:
    run(priors, "alarm", exit_code=77)
except SystemExit as error:
    kept = sktorch.Result.load("outdir/sktorch_alarm/run.db").n_calls
    found["alarm"] = {"code": error.code == 77, "kept": kept > 40}
print(json.dumps(found))
"""


def test_bilby_gets_each_value_under_its_own_name_and_notices_changes_and_alarms(tmp_path):
    found = script_output(tmp_path, BILBY_PRIORS)
    assert len(found) == 14
    assert [(run, key) for run in found for key, held in found[run].items() if not held] == []


COBAYA_TERMS = """
import json, cobaya, numpy as np

def first(a, b):
    return -2 * (a - 1) ** 2, {"product": a * b}

def fragile(a):
    if a > 1:
        raise RuntimeError("It broke.")
    return 0.0

def info(order, **options):
    params = {"a": {"prior": {"dist": "norm", "loc": 0, "scale": 1}}, "k": 0.5}
    params |= {"b": {"prior": {"min": -3, "max": 3}}}
    params |= {"c": {"prior": {"dist": "expon"}, "drop": True}}
    params |= {"root": {"value": "lambda c: c**0.5", "derived": True}}
    params |= {"product": None, "twice": {"derived": "lambda product: 2 * product"}}
    second = "lambda a, b, k, root: -8 * (b - k * a) ** 2 - (root - 1) ** 2"
    likelihood = {"first": {"external": first, "output_params": ["product"]}, "second": second}
    params = {k: params[k] for k in np.random.default_rng(order).permutation(list(params)).tolist()}
    sampler = {"sktorch": options | {"seed": 0}}
    return {"params": params, "likelihood": likelihood, "sampler": sampler}

if __name__ == "__main__":
    found = {}
    for order, options in enumerate([{"max_calls": 256}, {"emulator": True, "tolerance": 0.25}]):
        products = cobaya.run(info(order, **options))[1].products()
        model, rows = cobaya.get_model(info(order)), products["sample"].data.iloc[::4]
        own = [model.logposterior(dict(r[list("abc")]), as_dict=True) for _, r in rows.iterrows()]
        own = {
            "minuslogpost": [-p["logpost"] for p in own],
            **{f"chi2__{k}": [-2 * p["loglikes"][k] for p in own] for k in ("first", "second")},
            **{k: [p["derived"][k] for p in own] for k in ("product", "twice", "root")},
        }
        kind = "exact" if products["exact"] else "emulated"
        found[kind] = {k: float(np.std(rows[k] - v) / np.std(v)) for k, v in own.items()}
    strict = info(0, workers=2) | {"stop_at_error": True}
    strict["likelihood"]["fragile"] = fragile
    try:
        cobaya.run(strict)
    except Exception as error:
        found["stopped"] = "It broke." in str(error)
    print(json.dumps(found))
"""


def test_cobaya_holds_its_own_terms_and_stops_at_errors_on_workers(tmp_path):
    found = script_output(tmp_path, COBAYA_TERMS)
    assert max(found["exact"].values()) < 1e-9 and found["stopped"]
    assert max(found["emulated"].values()) < 0.25  # the tolerance

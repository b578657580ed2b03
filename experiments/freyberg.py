"""USGS's Freyberg model from the command line, on two workers, with a kill on the way.

The ensemble that its control file names is not published with it, so one is drawn here: normal
about the initial values, with exponential correlations over 4 cells and over 3 periods.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import sktorch
from experiments.problems.benchmark import Array
from experiments.rows import Row
from experiments.verdict_tables import Table

PRIORS = {"ensemble": "ensemble.pst", "fields": "fields.toml", "bounds": "bounds.pst"}
CUTS = (300, 1000)
_MEMBERS, _FRESH, _KILLED_AFTER = 300, 48, 25  # the last in seconds
_FIELDS = """[pest]
file = "freyberg6_run.pst"
prior = "bounds"

[pest.fields]
"npf_*" = { length = 4 }
"sto_*" = { length = 4 }
rch = { length = 3 }
"""


def _read(path: Path) -> Array:
    return np.genfromtxt(path, None, delimiter=",", names=True, encoding="utf-8")


def _write_ensemble(parameters: Array, path: Path) -> None:
    rng, members = np.random.default_rng(0), np.empty((_MEMBERS, len(parameters)))
    # A name ends in a period, or in a row and a column.
    words = [
        name.rsplit("_", 1 if name[:3] in ("wel", "rch") else 2) for name in parameters["parnme"]
    ]
    prefixes = np.array([one[0] for one in words])
    for prefix in np.unique(prefixes):
        own = np.flatnonzero(prefixes == prefix)
        places = np.array([words[k][1:] for k in own], float)
        length = 3 if places.shape[1] == 1 else 4
        root = np.linalg.cholesky(np.exp(-cdist(places, places) / length))
        mean, low, high = (
            np.log10(parameters[key][own]) for key in ("parval1", "parlbnd", "parubnd")
        )
        logs = mean + (high - low) / 4 * (rng.standard_normal((_MEMBERS, len(own))) @ root.T)
        members[:, own] = 10 ** logs.clip(low, high)
    header = ",".join(["real_name", *parameters["parnme"]])
    np.savetxt(path, np.c_[range(_MEMBERS), members], "%.6g", ",", header=header, comments="")


def prepare(source: Path, folder: Path) -> None:
    shutil.copytree(source, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    folder.chmod(0o755)
    solver = folder / "freyberg6.ims"  # recent releases of MODFLOW know only the new spelling
    solver.write_text(solver.read_text().replace("_HCLOSE", "_DVCLOSE"))
    text = (folder / "freyberg6_run_ies.pst").read_text()
    (folder / PRIORS["ensemble"]).write_text(text.replace("ies_prior.jcb", "prior.csv"))
    (folder / PRIORS["bounds"]).write_text(re.sub(r"\+\+ies_par_en.*\n", "", text))
    (folder / PRIORS["fields"]).write_text(_FIELDS)
    _write_ensemble(_read(folder / "freyberg6_run.par_data.csv"), folder / "prior.csv")


def _fresh(folder: Path, result: sktorch.Result) -> Row:
    """Phi at some samples, and how a call's CPU time divides between the program and its files."""
    with warnings.catch_warnings(action="ignore"):
        prior, likelihood = sktorch.from_pest(folder / PRIORS["bounds"])
    weights = _read(folder / "freyberg6_run.obs_data.csv")["weight"]
    highest = np.log(weights[weights > 0] / np.sqrt(2 * np.pi)).sum()
    samples = np.random.default_rng(0).choice(result.samples, _FRESH, replace=False)
    before = np.array(os.times())
    phi = 2 * (highest - likelihood.log_likelihood(prior, samples))
    own, program = (os.times() - before)[:4].reshape(2, 2).sum(axis=1) / _FRESH
    return {
        "phi": phi.mean(),
        "phi_error": phi.std(ddof=1) / np.sqrt(_FRESH),
        "model_seconds": program * result.n_calls,
        "file_seconds": own * result.n_calls,
    }


def run(source: Path, prior: str, keep: Path | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = (keep or Path(scratch)) / prior
        prepare(source, folder)
        path = folder / PRIORS[prior]
        command = [sys.executable, "-m", "sktorch", "run", str(path), "--workers=2", "--seed=0"]
        with subprocess.Popen(command) as process:
            time.sleep(_KILLED_AFTER)
            process.kill()
        saved = sktorch.Result.load(path.with_suffix(".db")).n_calls
        for cut in CUTS:
            code = subprocess.run([*command, f"--max-calls={cut}"]).returncode
            if code not in (0, 4, 75):
                raise ValueError(f"The run of {path.name} ended with the code {code}.")
            result = sktorch.Result.load(path.with_suffix(".db"))
            yield {
                "prior": prior,
                "calls": result.n_calls,
                "killed_at": saved,
                "verdict": result.verdict,
                "own_seconds": result.seconds["training"] + result.seconds["other"],
                **_fresh(folder, result),
            }


def table(found: list[Row]) -> Table:
    yield ["Prior", "Calls", "Verdict", "Phi", "MODFLOW (s)", "Sampler (s)", "Files (s)"]
    for row in found:
        yield [
            *(row["prior"], f"{row['calls']:,}", row["verdict"]),
            f"{row['phi']:.0f} ± {row['phi_error']:.0f}",
            *(f"{row[f'{part}_seconds']:.0f}" for part in ("model", "own", "file")),
        ]

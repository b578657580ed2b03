"""sktorch as a bilby sampler, found through the entry point group ``bilby.samplers``.

bilby's own priors carry a unit cube to the parameters, so joint and conditional ones work too.
"""

import datetime
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import logger, random
from scipy import stats

import sktorch
from sktorch._errors import ChangedProblemError
from sktorch._interfaces.bilby_priors import Cube
from sktorch._interrupts import as_interrupt
from sktorch._settings import LIMITS

_OPTIONS = ("emulator", "n_particles", "search")
_WAYS_ON = "For a fresh start, give resume=False, or another label."


class Sktorch(Sampler):
    """The keywords are those of ``sktorch.Sampler`` and its ``run``, with ``resume``."""

    sampler_name = "sktorch"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys((*LIMITS, *_OPTIONS, "seed", "pool", "npool")),
        "resume": True,
        "progress": True,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> None:
        super()._translate_kwargs(kwargs)
        given = [kwargs.pop(key) for key in self.npool_equiv_kwargs if key in kwargs]
        kwargs["npool"] = given[0] if given else self._npool

    def _time_likelihood(self, n_evaluations: int = 100) -> float:
        """bilby would spend a hundred calls on this."""
        return np.nan

    def _check_cached_result(self, result_class: Any = None) -> None:
        """The checkpoint is the cache, since it knows whether its run has finished."""
        self.cached_result = None

    def run_sampler(self) -> Any:
        cube = Cube(self)
        try:
            with as_interrupt("SIGTERM"), as_interrupt("SIGALRM"):
                found = self._sample(cube)
        except ChangedProblemError as error:
            raise ChangedProblemError(error.change, _WAYS_ON) from None
        except KeyboardInterrupt:
            raise SystemExit(self.exit_code) from None  # as schedulers expect of bilby
        return self._filled(found, cube)

    def _sample(self, cube: Cube) -> sktorch.Result:
        """The run's parameters are quantiles, and say so. bilby's are its derived quantities."""
        continuing, keys, kwargs = self._continuing(cube), cube.keys, self.kwargs
        names = [f"quantile({key})" for key in keys]
        names += [f"mode({', '.join(dist.names)})" for dist in cube.mixtures]
        if continuing["checkpoint"].exists():  # format 2 gave the quantiles bilby's names
            cube.derived = sktorch.Result.load(continuing["checkpoint"]).names != keys
            names = names if cube.derived else [*keys, *names[len(keys) :]]
        prior = sktorch.Prior(
            dict.fromkeys(names, stats.uniform()),
            periodic=[k for k, key in enumerate(keys) if self.priors[key].boundary == "periodic"],
            constraint=cube.allowed if cube.constrained else None,
        )
        likelihood = sktorch.Likelihood.from_log_likelihood(cube, derived=keys * cube.derived)
        if cube.derived:
            likelihood._computed = cube.values
        else:
            prior._scales = dict.fromkeys(keys, "quantile")
        sampler = sktorch.Sampler(
            prior,
            likelihood,
            pool=kwargs["pool"] or (self.npool if (self.npool or 1) > 1 else None),
            **continuing,
            **{key: kwargs[key] for key in _OPTIONS if kwargs[key] is not None},
        )
        limits = {key: kwargs[key] for key in LIMITS if kwargs[key] is not None}
        found = sampler.run(progress=kwargs["progress"], **limits)
        if "stopped by an interrupt" in " ".join(found.warnings[:1]):
            raise KeyboardInterrupt
        return found

    def _continuing(self, cube: Cube) -> dict[str, Any]:
        """The checkpoint and the seed."""
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        folder.mkdir(parents=True, exist_ok=True)
        checkpoint, record, seed = folder / "run.db", folder / "priors.txt", self.kwargs["seed"]
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        # The checkpoint sees only the cube, so it could not tell that a prior had changed.
        cubes = np.linspace(0.1, 0.9, 3)[:, None] * np.ones(cube.size)
        priors = "\n".join(
            f"{k} {v:.8g}"
            for c in cubes
            for k, v in cube.at(c).items()
            if isinstance(v, float | int)
        )
        if not checkpoint.exists():
            record.write_text(priors, encoding="utf-8")
            seed = int(random.rng.integers(2**62)) if seed is None else seed
        elif record.exists() and record.read_text(encoding="utf-8") != priors:
            raise ChangedProblemError(f"{checkpoint} holds a run with other priors.")
        return {"checkpoint": checkpoint, "seed": seed}

    def _filled(self, found: sktorch.Result, cube: Cube) -> Any:
        result = self.result
        result.samples = cube.values(found.samples)
        result.log_likelihood_evaluations = found.log_likelihood
        result.log_evidence, result.log_evidence_err = found.log_evidence, found.log_evidence_error
        result.num_likelihood_evaluations = found.n_calls
        result.sampling_time = datetime.timedelta(seconds=sum(found.seconds.values()))
        result.sampler_kwargs = self.kwargs | {"pool": None}  # it is saved with the result
        verdict = {
            "converged": found.converged,
            "verdict": found.verdict,
            "exact": found.exact,
            "bias_bound": found.bias_bound,
        }
        result.meta_data["sktorch"] = verdict | {"warnings": " ".join(found.warnings)}
        if not found.converged:
            logger.warning(f"sktorch has NOT converged. {' '.join(found.warnings)}")
        return result

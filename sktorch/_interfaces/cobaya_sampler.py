"""sktorch as a Cobaya sampler, found through ``sktorch.get_cobaya_class``."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.model import LogPosterior, get_model
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump_file

import sktorch
from sktorch._errors import ChangedProblemError
from sktorch._settings import LIMITS
from sktorch._types import Array

_WAYS_ON = "For a fresh start, give force in place of resume, or another output."
_ENDING = "sktorch.db"


class _LogLikelihood:
    """With Cobaya's external priors. A worker builds its own model from the same input."""

    def __init__(self, model: Any) -> None:
        self.model, self.info = model, model.info()
        self.strict = [component.stop_at_error for component in model.components]

    def __getstate__(self) -> dict[str, Any]:
        blocks = ("params", "prior", "likelihood", "theory", "packages_path")
        info = {key: self.info[key] for key in blocks if key in self.info}
        return {"model": None, "info": info, "strict": self.strict}

    def __call__(self, x: Array) -> Any:
        if self.model is None:
            self.model = get_model(self.info)
            for component, strict in zip(self.model.components, self.strict, strict=True):
                component.stop_at_error = strict  # the input's own blocks do not say
        found = self.model.logposterior(x)
        if not np.isfinite(found.logpost):
            return -np.inf
        terms = np.r_[found.logpriors, found.loglikes, found.derived]
        return sum(found.logpriors[1:]) + sum(found.loglikes), {"cobaya terms": terms}


def _summing_to(total: float, terms: Array, spreads: Array) -> Array:
    """The terms and their sum are emulated apart. The most variable take up the difference."""
    shares = np.isnan(spreads) if np.isnan(spreads).any() else spreads**2 + 1e-300
    return np.nan_to_num(terms) + (total - np.nansum(terms)) * shares / shares.sum()


class Sktorch(Sampler):
    """The options are those of ``sktorch.Sampler`` and its ``run``, with local ``workers``."""

    sampler_type: str = "mcmc"
    supports_periodic_params: bool = True
    emulator: bool = False
    tolerance: float | None = None
    n_effective: int = 500
    n_particles: int | None = None
    search: int = 0
    max_calls: int | None = None
    max_time: float | None = None
    workers: int | None = None
    seed: int | None = None
    progress: bool = True
    # These may change when a run is resumed.
    _at_resume_prefer_new = [*Sampler._at_resume_prefer_new, *LIMITS, "workers", "progress"]  # noqa: RUF012

    def initialize(self) -> None:
        self.collection: Any = None
        self.verdict: dict[str, Any] = {}

    @classmethod
    def get_version(cls) -> str:
        return sktorch.__version__

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> Any:
        own = [re.compile(f"{output.prefix_regexp_str}{re.escape(_ENDING)}$")]
        rest = [
            re.compile(rf"{output.prefix_regexp_str}sktorch\.(yaml|db-\w+)$"),
            output.collection_regexp(name=None),
        ]
        return [(regexp, None) for regexp in own + ([] if minimal else rest)]

    def run(self) -> None:
        """Under MPI, the other ranks call the model for the first."""
        with ExitStack() as stack:
            pool: Any = self.workers
            if mpi.more_than_one_process():
                from mpi4py.futures import MPICommExecutor

                pool = stack.enter_context(MPICommExecutor(mpi.get_mpi_comm()))
            if mpi.is_main_process():
                try:
                    self._collect(self._sample(pool))
                except ChangedProblemError as error:
                    raise ChangedProblemError(error.change, _WAYS_ON) from None

    def _sample(self, pool: Any) -> sktorch.Result:
        model = self.model
        names, count = list(model.parameterization.sampled_params()), len(model.prior)
        count += len(model.likelihood) + len(model.parameterization.derived_params())
        prior = sktorch.Prior(
            dict(zip(names, model.prior.pdf, strict=True)),
            periodic=getattr(model.prior, "_periodic_bounds", None),
        )
        sampler = sktorch.Sampler(
            prior,
            sktorch.Likelihood.from_log_likelihood(
                _LogLikelihood(model), derived={"cobaya terms": count}
            ),
            emulator=self.emulator,
            n_particles=self.n_particles,
            search=self.search,
            pool=pool,
            checkpoint=self._file(_ENDING),
            seed=self.seed,
        )
        return sampler.run(progress=self.progress, **{key: getattr(self, key) for key in LIMITS})

    def _file(self, ending: str) -> Path | None:
        return Path(self.output.add_suffix(ending, separator=".")) if self.output else None

    def _collect(self, found: sktorch.Result) -> None:
        if self.output:  # the chain is written afresh from the checkpoint
            self.output.delete_with_regexp(self.output.collection_regexp(name=None))
        self.collection = SampleCollection(self.model, self.output, name="1", sample_type="mcmc")
        n_priors, n_likelihoods = len(self.model.prior), len(self.model.likelihood)
        spreads = found["cobaya terms"][:, n_priors : n_priors + n_likelihoods].std(axis=0)
        if np.isnan(spreads).sum() > 1:
            raise LoggedError(
                self.log,
                "The emulator could not learn the likelihoods apart, so their chi2 would be wrong. "
                "Resume without tolerance, for exact samples.",
            )
        for x, total, terms in zip(
            found.samples, found.log_likelihood, found["cobaya terms"], strict=True
        ):
            priors, likelihoods, derived = np.split(terms, [n_priors, n_priors + n_likelihoods])
            if not found.exact:
                priors = np.array(self.model.prior.logps(x))
                if not np.isfinite(priors).all():  # an external prior's edge is only learned
                    continue
                likelihoods = _summing_to(total - priors[1:].sum(), likelihoods, spreads)
                derived = self._derived(x, likelihoods, derived)
            point = LogPosterior(logpriors=priors, loglikes=likelihoods, derived=derived)
            self.collection.add(x, logpost=point)
        self.collection.out_update()
        self.verdict = {
            "logZ": float(found.log_evidence),
            "logZstd": float(found.log_evidence_error),
            "converged": found.converged,
            "verdict": found.verdict,
            "exact": found.exact,
            "bias_bound": float(found.bias_bound),
            "n_calls": found.n_calls,
            "warnings": found.warnings,
        }
        if file := self._file("sktorch.yaml"):
            yaml_dump_file(str(file), self.verdict, error_if_exists=False)
        if not found.converged:
            self.log.warning("sktorch has NOT converged. %s", " ".join(found.warnings))

    def _derived(self, x: Array, likelihoods: Array, emulated: Array) -> Any:
        """What a component computes is emulated. Functions of it, and of the parameters, follow."""
        parameterization = self.model.parameterization
        parameterization.to_input(x)
        known = dict(zip(parameterization.derived_params(), emulated, strict=True))
        for kind, members in self.model._chi2_names:
            known[kind] = -2 * likelihoods[list(members)].sum()
        outputs = dict.fromkeys(parameterization.output_params(), np.nan) | known
        return list(parameterization.to_derived(outputs).values())

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """They have no burn-in to skip."""
        collection = mpi.share_mpi(self.collection) if combined or to_getdist else self.collection
        return collection.to_getdist(model=self.model) if to_getdist else collection

    def products(self, **options: Any) -> dict[str, Any]:
        return {"sample": self.samples(**options), **self.verdict}

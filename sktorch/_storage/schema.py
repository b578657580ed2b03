"""The stored name of every record and field. These names, not the classes', are the file format.

To rename a class, change only its entry's value. To rename a field, write ``stored=attribute``.
Adding or removing one is a new format version.
"""

from dataclasses import dataclass
from typing import Any

from sktorch._core.adequacy import Adequacy, Check
from sktorch._core.answer import Answer
from sktorch._core.calls import Calls, Round
from sktorch._core.description import Description, Field
from sktorch._core.ensemble import Ensemble
from sktorch._core.record import Record
from sktorch._core.state import Batch, Late, State, Tally, Waiting
from sktorch._diagnostics.chain import Bridge, Chain
from sktorch._emulation import phases as e
from sktorch._emulation.calls import Evaluations, Requests
from sktorch._emulation.errors import FreshErrors, PredictiveError
from sktorch._emulation.feasibility import Feasibility, ProjectedFeasibility
from sktorch._emulation.fit import LinearFit, NonlinearFit
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.kernels.lifted import Lift
from sktorch._emulation.samplers.low_rank import LowRankKernel
from sktorch._emulation.targets import LogLikelihood, Residuals
from sktorch._emulation.umbrella import Umbrella
from sktorch._emulation.validation import Validation
from sktorch._engine.prior_draws import PriorDraws
from sktorch._numerics.mixture import Mixture
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._numerics.processes import DenseFactor, MarkovFactor
from sktorch._problem.arrangement import Arrangement
from sktorch._problem.captions import Captions, Series
from sktorch._problem.discrepancy import Process
from sktorch._problem.noise.discrepant import ProcessNoise
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.widening import Widening
from sktorch._problem.space import Frame
from sktorch._search.ascent import Ascent
from sktorch._search.phases import Search
from sktorch._stochastic.phases import Progress, Runs, Simulating
from sktorch._tempering import phases as t
from sktorch._types import Plain


@dataclass(frozen=True)
class Stored:
    cls: type
    names: str

    @property
    def attributes(self) -> dict[str, str]:
        """By stored name."""
        return {name.split("=")[0]: name.split("=")[-1] for name in self.names.split()}

    def __call__(self, items: Plain) -> Any:
        """A field that an older format lacks takes its default."""
        return self.cls(**{self.attributes[name]: value for name, value in items.items()})


RECORDS = {
    "Ellipse": Stored(MultivariateT, "mean axes scales dof"),
    "Mixture": Stored(Mixture, "weights components"),
    "Noise": Stored(Noise, "std factor"),
    "Frame": Stored(Frame, "centre scale turn=rotation"),
    "Ensemble": Stored(Ensemble, "points values log_prior log_likelihood outputs noise"),
    "Batch": Stored(Batch, "points values log_prior log_ratio seeds"),
    "Late": Stored(Late, "batch roles draws"),
    "Tally": Stored(
        Tally,
        "calls rounds failures example seconds drawn ascents repeats aside next_trial "
        "retries asynchronous",
    ),
    "Description": Stored(
        Description,
        "parameters derived data noise bounds periodic prior_quantiles replicates sets owners "
        "log_mass_error n_reused n_starts prior_draws whole scales "
        "named vectorize censored captions fields dropped prior_table processes groups "
        "stated_levels has_ranges stochastic",
    ),
    "Arrangement": Stored(Arrangement, "name columns points series"),
    "Process": Stored(Process, "arrangement amplitudes is_present is_robust noise_correlation"),
    "MarkovFactor": Stored(MarkovFactor, "differencing coupling scales"),
    "DenseFactor": Stored(DenseFactor, "lower"),
    "Widening": Stored(Widening, "temperatures n_updates anchor"),
    "ProcessNoise": Stored(ProcessNoise, "std factor columns factors amplitudes"),
    "Check": Stored(Check, "name kind size chance has_failed"),
    "Adequacy": Stored(Adequacy, "overconfidence residuals checks"),
    "Field": Stored(Field, "name columns places"),
    "Captions": Stored(
        Captions, "title priors units series files started version seed assumed forecasts pest"
    ),
    "Series": Stored(Series, "title axis columns x name"),
    "Calls": Stored(Calls, "values outputs"),
    "Round": Stored(Round, "values log_likelihood misfit failures role outputs seeds"),
    "Approximation": Stored(
        Answer,
        "draws ess miss=rmse improving doubts=failed_checks notes influence bias_bound "
        "log_evidence log_evidence_error n_called made_at coverage widening",
    ),
    "Record": Stored(
        Record,
        "description draws ess log_evidence log_evidence_error beta doubts=failed_checks notes "
        "history tally exact bias_bound best log_prior log approximation=answer adequacy "
        "discrepancy widening",
    ),
    "Waiting": Stored(Waiting, "batch saved"),
    "State": Stored(
        State,
        "entropy frame phase n_effective tolerance absorbed turns pending halted unresolved "
        "revisited spread best best_density best_log_likelihood history notes tally log_prior log "
        "approximation=answer waiting widening late",
    ),
    "Bridge": Stored(Bridge, "steps at_posterior at_proposals offset offset_error"),
    "Chain": Stored(
        Chain,
        "last_moved min_steps mixing burn_in steps thin kept_steps draws ess doubts=failed_checks "
        "bridge",
    ),
    "PriorDraws": Stored(PriorDraws, "emulated survivors drawn never_finite penalty reused failed"),
    "Recheck": Stored(e.Recheck, "calls repeated"),
    # The tempering.
    "Level": Stored(
        t.Level,
        "particles beta visited step_size number most_steps probed=is_tested lagging starts modes",
    ),
    "Starts": Stored(t.Starts, "points ranks recent"),
    "Proposals": Stored(t.Proposals, "learned separated references mixtures"),
    "Transport": Stored(t.Transport, "level"),
    "KalmanStep": Stored(t.KalmanStep, "level proposals next_beta"),
    "Mutation": Stored(t.Mutation, "level proposals acceptance correlation heights=log_densities"),
    "Annealed": Stored(t.Annealed, "level is_corrected"),
    "Posterior": Stored(
        t.Posterior,
        "level proposals chain acceptance window_start next_jump jump_acceptance guide=surrogate "
        "guided=surrogate_acceptance calls step",
    ),
    "Probe": Stored(t.RandomnessTest, "interrupted"),
    # The search.
    "Ascent": Stored(
        Ascent, "peak trials nudges height=log_density gradient linear hope rounds hits records"
    ),
    "Search": Stored(
        Search,
        "caller starts spread n_draws known inert step owed screened ascents started "
        "hills=roughness waves log_mass calls swaps changes",
    ),
    # The emulator's fits.
    "Residuals": Stored(
        Residuals, "std groups basis owners sensitivity draws typical bounded gaps is_tabulated"
    ),
    "LogLikelihood": Stored(LogLikelihood, "centre whiten top beta depth slope curvature bounded"),
    "PredictiveError": Stored(
        PredictiveError, "nats typical axes kept sensitivity anchor temperature"
    ),
    "Feasibility": Stored(Feasibility, "slopes offsets log_base_rate"),
    "ProjectedFeasibility": Stored(
        ProjectedFeasibility, "directions model log_mean log_mean_error bound"
    ),
    "NonlinearFit": Stored(
        NonlinearFit, "id targets learned region error claimed allowed feasibility"
    ),
    "LinearFit": Stored(
        LinearFit,
        "id kernel_weights noise centre basis offset slopes tilt covariance late_errors remainders "
        "seeds is_truncated feasibility",
    ),
    # Its loop.
    "Requests": Stored(Requests, "roles fit_ids log_emulated log_shares seeds"),
    "Evaluations": Stored(Evaluations, "calls requests"),
    "FreshErrors": Stored(FreshErrors, "rmse calibration standardized scale"),
    "Validation": Stored(
        Validation,
        "fit_id log_weights tail_error failure_bound is_truncated rmse calibration is_linear "
        "n_calls misfit is_outdated",
    ),
    "Lift": Stored(Lift, "directions root tilt"),
    "Dynamics": Stored(
        Dynamics,
        "axes=factor step_size jumps separated width lift kind other_size travel other_travel "
        "patience",
    ),
    "Umbrella": Stored(Umbrella, "centre scale strength"),
    "LowRankKernel": Stored(LowRankKernel, "directions reference step_size"),
    "Emulation": Stored(
        e.Emulation,
        "log particles population is_linear failures fit n_fits validations progress_start errors "
        "bias_bound beta dynamics modes swaps searched restarts earlier",
    ),
    "Learning": Stored(e.Learning, "emulation requests may_be_last"),
    "Sampling": Stored(
        e.Sampling,
        "emulation chains flow is_mixed log_evidence log_evidence_error requests made resampled "
        "effective_share umbrella states",
    ),
    "ExactChain": Stored(e.ExactChain, "emulation chain kernel acceptance log_weight_sd"),
    "Answered": Stored(e.Answered, "emulation answer final_for"),
    "Handover": Stored(e.Handover, "emulation"),
    # A stochastic model.
    "Runs": Stored(Runs, "points outputs measured"),
    "Progress": Stored(Progress, "n_calls mean std bias_bound"),
    "Simulating": Stored(Simulating, "runs relevance population progress answer final_for"),
}

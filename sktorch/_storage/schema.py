"""The stored name of every record and field. These names, not the classes', are the file format.

To rename a class, change only its entry's value. To rename a field, write ``stored=attribute``.
Adding or removing one is a new format version.
"""

from dataclasses import dataclass
from typing import Any

from sktorch._core.approximation import Approximation
from sktorch._core.calls import Calls
from sktorch._core.description import Description, Field
from sktorch._core.ensemble import Ensemble
from sktorch._core.ledger import Round
from sktorch._core.record import Record
from sktorch._core.state import Batch, State, Tally
from sktorch._diagnostics.chain import Bridge, Chain
from sktorch._emulation import phases as e
from sktorch._emulation.doubt import Doubt
from sktorch._emulation.failures import Edge
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.kernels.lifted import Lift
from sktorch._emulation.linear import phases as lin
from sktorch._emulation.targets import LogLikelihood, Residuals
from sktorch._engine.prior_draws import PriorDraws
from sktorch._numerics.mixture import Mixture
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._problem.captions import Captions, Series
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.space import Frame
from sktorch._search.ascent import Ascent
from sktorch._search.phases import Search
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
    "Batch": Stored(Batch, "points values log_prior log_ratio"),
    "Tally": Stored(Tally, "calls rounds failures example seconds drawn ascents repeats trials"),
    "Description": Stored(
        Description,
        "parameters derived data noise bounds periodic prior_quantiles replicates sets owners "
        "log_mass_error n_reused n_starts prior_draws whole scales "
        "named vectorize censored captions fields dropped prior_table",
    ),
    "Field": Stored(Field, "name columns places"),
    "Captions": Stored(
        Captions, "title priors units series files started version seed assumed forecasts pest"
    ),
    "Series": Stored(Series, "title axis columns x name"),
    "Round": Stored(Round, "values log_likelihood misfit failures"),
    "Record": Stored(
        Record,
        "description draws ess log_evidence log_evidence_error beta doubts=failed_checks notes history tally "
        "exact bias_bound calls best log_prior ledger approximation",
    ),
    "State": Stored(
        State,
        "entropy frame phase n_effective tolerance absorbed turns pending halted unresolved "
        "revisited spread "
        "calls best best_density best_log_likelihood history notes tally log_prior ledger "
        "approximation",
    ),
    "Bridge": Stored(Bridge, "steps at_posterior at_proposals offset offset_error"),
    "Chain": Stored(
        Chain,
        "last_moved min_steps mixing burn_in steps thin kept_steps draws ess doubts=failed_checks bridge",
    ),
    "PriorDraws": Stored(PriorDraws, "emulated survivors drawn never_finite penalty reused failed"),
    "Level": Stored(
        t.Level,
        "particles beta visited step_size number most_steps probed=is_tested lagging starts modes",
    ),
    "Starts": Stored(t.Starts, "points ranks recent"),
    "Proposals": Stored(t.Proposals, "learned separated references mixtures"),
    "Transport": Stored(t.Transport, "level"),
    "KalmanStep": Stored(t.KalmanStep, "level proposals next_beta"),
    "Mutation": Stored(t.Mutation, "level proposals acceptance correlation heights=log_densities"),
    "Annealed": Stored(t.Annealed, "level"),
    "Posterior": Stored(
        t.Posterior,
        "level proposals chain acceptance window_start next_jump jump_acceptance guide=surrogate guided=surrogate_acceptance "
        "calls step",
    ),
    "Uncorrected": Stored(t.Uncorrected, "level"),
    "Probe": Stored(t.RandomnessTest, "interrupted"),
    "Dynamics": Stored(
        Dynamics, "axes=factor step_size jumps separated width lift kind other_size"
    ),
    "Residuals": Stored(Residuals, "std groups basis owners sensitivity knots bounded gaps"),
    "LogLikelihood": Stored(LogLikelihood, "centre whiten top beta depth slope curvature bounded"),
    "Doubt": Stored(Doubt, "nats typical axes kept sensitivity anchor heat"),
    "Edge": Stored(Edge, "slopes offsets log_rest"),
    "Fit": Stored(e.Fit, "targets learned known doubt claimed edge"),
    "Emulation": Stored(
        e.Emulation,
        "beta population particles batches dynamics failed fit modes misses overconfidence errors "
        "rounds searched restarts bias_bound tests swaps miss surprise earlier",
    ),
    "Learning": Stored(e.Learning, "emulation shares"),
    "Freezing": Stored(e.Freezing, "emulation"),
    "Lift": Stored(Lift, "directions root tilt"),
    "Sampling": Stored(e.Sampling, "emulation pool flow log_evidence log_evidence_error calls"),
    "Weighing": Stored(e.Weighing, "sampling chain share"),
    "DelayedAcceptance": Stored(
        e.DelayedAcceptance, "emulation trajectories chain acceptance error tests"
    ),
    "Approximate": Stored(
        e.Approximate, "emulation bias_bound chain log_evidence log_evidence_error"
    ),
    "Ascent": Stored(
        Ascent, "peak trials nudges height=log_density gradient linear hope rounds hits"
    ),
    "Search": Stored(
        Search,
        "caller starts spread n_draws known inert step owed screened ascents started hills=roughness waves "
        "log_mass calls swaps",
    ),
    "Calls": Stored(Calls, "values outputs"),
    "Recheck": Stored(e.Recheck, "calls repeated"),
    "Approximation": Stored(
        Approximation,
        "draws ess miss improving doubts=failed_checks notes influence bias_bound log_evidence "
        "log_evidence_error",
    ),
    "Regression": Stored(
        lin.Regression,
        "batches seeds particles weights misses calls surprise failing bias_bound log_evidence "
        "log_evidence_error",
    ),
    "Claim": Stored(lin.Claim, "seeds predictions scaling allowed log_ratio"),
    "Regressing": Stored(lin.Regressing, "regression claim"),
    "Concluded": Stored(lin.Concluded, "regression n_effective tolerance"),
    "Correcting": Stored(
        lin.Correcting, "regression directions reference particles chain step_size acceptance"
    ),
    "Handover": Stored(e.Handover, "emulation"),
}

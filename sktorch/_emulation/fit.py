"""A fit: plain data that, with the problem, define one emulated posterior."""

from dataclasses import dataclass

from sktorch._emulation.errors import PredictiveError
from sktorch._emulation.feasibility import Feasibility, ProjectedFeasibility
from sktorch._emulation.learners.regressor import CompletedRegressor, Regressor
from sktorch._emulation.learners.ridge import product
from sktorch._emulation.likelihoods import EmulatedLikelihood, emulated_likelihood
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.targets import Targets
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._parts.protocols import Learner
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class NonlinearFit:
    """By the Gaussian process, or by a learner of the user's."""

    id: int
    targets: Targets
    learned: Plain
    region: MultivariateT  #: around the calls that matter, for a learner without a variance
    error: PredictiveError
    claimed: float  #: the learner's typical error where its variance is 1, in units of the noise
    allowed: float  #: the same, as calibrated by the fresh calls before this fit
    feasibility: Feasibility | None  #: if the model has failed anywhere

    def posterior(
        self,
        learner: Learner,
        problem: Problem,
        frame: Frame,
        likelihood: EmulatedLikelihood | None = None,
    ) -> EmulatedPosterior:
        """Its density, which also predicts. The ``likelihood`` is built, unless it is given."""
        likelihood = likelihood or emulated_likelihood(problem, self.targets, frame)
        regressor = as_regressor(learner, self.learned, self.region)
        return EmulatedPosterior(
            problem, frame, self.targets, likelihood, regressor, self.error, self.feasibility
        )


def as_regressor(learner: Learner, learned: Plain, region: MultivariateT) -> Regressor:
    """The learned function, with a variance and a Jacobian even if the learner gives none."""
    predictor = learner.predictor(learned)
    return predictor if isinstance(predictor, Regressor) else CompletedRegressor(predictor, region)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """z = offset + slopes u + error, for k principal components z of the whitened residuals.

    It was trained on n calls. Errors are measured at the later half of them, the *late* calls.
    """

    id: int
    kernel_weights: Array
    noise: Noise  #: typical of the latest calls
    centre: Array  #: (m,), of their residuals, in its units
    basis: Array  #: (m, k)
    offset: Array  #: (k,)
    slopes: Array  #: (k, d)
    tilt: Array  #: (d,), the slope of the log volume
    covariance: Array  #: (k, k), of the error
    late_errors: Array  #: (late, k), at each when it is left out
    remainders: Array  #: (n, k), what the fit leaves of each call
    seeds: Array  #: (n,), of the calls
    is_truncated: bool  #: whether it errs at a few late calls far more than at the rest
    feasibility: ProjectedFeasibility | None = None  #: if the model has failed anywhere

    def predict(self, points: Array, device: object) -> Array:
        """z, (n, k), at ``points`` (n, d)."""
        return self.offset + product(device, points, self.slopes.T)

    def residuals(self, z: Array) -> Array:
        """Prediction minus data in natural units, (n, m), from ``z`` (n, k)."""
        return self.noise.colour(self.centre + z @ self.basis.T)


Fit = NonlinearFit | LinearFit

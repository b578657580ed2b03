"""Crank-Nicolson proposals, reversible for a Gaussian or a t fitted to the particles.

In coordinates where the reference is standard, with step size ρ and W standard normal,

    z' = √(1 - ρ²) z + ρ √Z W,

where Z = 1 for the Gaussian, and 1/Z ~ Gamma(shape (d + ν)/2, rate (ν + |z|²)/2) for the t with ν
degrees of freedom. The Hastings ratio is then the reference's density at z over that at z'.

Reference: Grumitt, Karamanis and Seljak (2024), Algorithms 1 and 2; the tpCN ratio is their (11).
"""

from dataclasses import dataclass

from sktorch._errors import check_between, check_count
from sktorch._numerics.multivariate_t import MultivariateT, fit_gaussian, fit_student
from sktorch._types import Array, Plain, Rng


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """How the sampler runs a kernel. The fields are documented in :class:`TPCNKernel`."""

    steps: int | None = None
    max_steps: int = 12
    correlation: float = 0.1
    target_acceptance: float = 0.234
    regularize: bool = True

    def __post_init__(self) -> None:
        if self.steps is not None:
            check_count("steps", self.steps, 1)
        check_count("max_steps", self.max_steps, 1)
        check_between("correlation", self.correlation, 0, 1)
        check_between("target_acceptance", self.target_acceptance, 0, 1)

    @staticmethod
    def of(kernel: object) -> "Tuning":
        """The kernel's own settings where it has them, and otherwise the defaults."""
        defaults = vars(Tuning())
        return Tuning(**{name: getattr(kernel, name, value) for name, value in defaults.items()})


class _CrankNicolson(Tuning):
    def propose(
        self, reference: Plain, latent: Array, step_size: float, rng: Rng
    ) -> tuple[Array, Array]:
        student_t = MultivariateT(**reference)
        proposed = student_t.step(latent, step_size, rng)
        return proposed, student_t.log_density(latent) - student_t.log_density(proposed)


class TPCNKernel(_CrankNicolson):
    """The t-preconditioned Crank-Nicolson kernel, with its t fitted by expectation maximization.

    Args:
        steps: A fixed number of steps per level. By default a level ends when, for every
            parameter, the product of the steps' autocorrelations is below ``correlation``.
        max_steps: The limit on steps per level under that rule. The paper uses 50.
        correlation: The threshold of that rule.
        target_acceptance: The acceptance rate that the step size is tuned toward.
        regularize: Guard against the shrinking of an ensemble that is moved by a reference fitted
            to itself. False anneals as the paper prints it: one plain fit per level, to
            all the particles.
    """

    def fit(self, latent: Array) -> Plain:
        return dict(vars(fit_student(latent, self.regularize)))


class PCNKernel(_CrankNicolson):
    """The Crank-Nicolson kernel with a Gaussian reference. Arguments as :class:`TPCNKernel`."""

    def fit(self, latent: Array) -> Plain:
        return dict(vars(fit_gaussian(latent, self.regularize)))

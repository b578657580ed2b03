"""The emulator as a part: settings, and the two things that the sampler asks of it."""

from dataclasses import dataclass, field
from typing import Any

from sktorch._errors import check_count
from sktorch._parts.devices import check_device
from sktorch._parts.protocols import Predictor
from sktorch._types import Array, Plain, Rng


@dataclass(frozen=True, kw_only=True)
class Emulator:
    """Learns the model as the run goes, so that sampling costs few calls.

    It trains a Gaussian process. To use another learner, override both methods.

    Args:
        device: Where it runs: ``"auto"`` for CUDA when present, or any torch device.
        width: Accepted for earlier scripts and for subclasses. The Gaussian process ignores it.
        training_steps: Likewise.
    """

    device: Any = field(default="auto", compare=False)
    width: int = 128
    training_steps: int = 700

    def __post_init__(self) -> None:
        check_device(self.device)
        check_count("training_steps", self.training_steps, 1)
        check_count("width", self.width, 1)

    def fit(
        self, points: Array, targets: Array, weights: Array, previous: Plain | None, rng: Rng
    ) -> Plain:
        """Learn ``targets`` ``(n, k)`` at ``points`` ``(n, d)``, and return plain data.

        ``weights`` ``(n, k)`` says how much each error matters. ``previous`` is the last fit; since
        then, columns may have been added at the end of ``targets``.
        """
        from sktorch._emulation.learners import gaussian_process

        learned = gaussian_process.train(previous, points, targets, weights, self.device, rng)
        return learned | {"chosen": "gaussian process"}

    def predictor(self, learned: Plain) -> Predictor:
        """The function that ``fit`` learned.

        It takes points ``(n, d)``, and returns the outputs ``(n, k)`` with a function that takes a
        gradient with respect to them back to one with respect to the points.
        """
        from sktorch._emulation.learners.gaussian_process import GaussianProcess

        return GaussianProcess(learned, self.device)

"""The emulator as a part: settings, and the two things that the sampler asks of it."""

from dataclasses import dataclass, field
from typing import Any

from sktorch._errors import check_count
from sktorch._parts.devices import check_device
from sktorch._parts.protocols import Predictor
from sktorch._types import Array, Plain, Rng

_FEW_PARAMETERS = 128  # with more, a Gaussian process has too few points for its length scales


@dataclass(frozen=True, kw_only=True)
class Emulator:
    """Learns the model as the run goes, so that sampling costs few calls.

    It trains a Gaussian process or, beyond 128 parameters, a small network. To use another
    learner, override both methods.

    Args:
        device: Where it runs: ``"auto"`` for CUDA when present, or any torch device.
        width: Of the network's hidden layers. A model with many non-linear outputs may need more.
        training_steps: The network's gradient steps after each round of model calls.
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
        from sktorch._emulation.learners import gaussian_process, network

        if points.shape[1] <= _FEW_PARAMETERS:
            learned = gaussian_process.train(previous, points, targets, weights, self.device, rng)
            return learned | {"chosen": "gaussian process"}
        start = previous or network.untrained(points.shape[1], int(self.width), rng)
        steps = int(self.training_steps)
        learned = network.train(start, points, targets, weights, steps, self.device, rng)
        return learned | {"chosen": "network"}

    def predictor(self, learned: Plain) -> Predictor:
        """The function that ``fit`` learned.

        It takes points ``(n, d)``, and returns the outputs ``(n, k)`` with a function that takes a
        gradient with respect to them back to one with respect to the points.
        """
        from sktorch._emulation.learners.gaussian_process import GaussianProcess
        from sktorch._emulation.learners.network import Network

        return (Network if "net" in learned else GaussianProcess)(learned, self.device)

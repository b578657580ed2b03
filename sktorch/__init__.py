"""Bayesian inverse problems with expensive black-box models, by Sequential Kalman Tuning."""

from sktorch._emulation.emulator import Emulator
from sktorch._errors import (
    CheckpointError,
    ConvergenceWarning,
    ModelError,
    SktorchError,
    SktorchWarning,
)
from sktorch._interfaces.pest.importer import from_pest
from sktorch._interfaces.petab.importer import from_petab
from sktorch._likelihood import Likelihood
from sktorch._parts.affine import AffinePreconditioner
from sktorch._parts.flow.preconditioner import FlowPreconditioner
from sktorch._parts.kernels import PCNKernel, TPCNKernel
from sktorch._parts.movers import EKIMover, SystematicResampler
from sktorch._parts.protocols import Kernel, Move, Mover, Preconditioner, Transform, Transition
from sktorch._problem.discrepancy import Discrepancy
from sktorch._problem.fields import GaussianField
from sktorch._problem.prior import Prior
from sktorch._programs.command import CommandModel
from sktorch._progress import Status
from sktorch._results.result import Result
from sktorch._sampler import Sampler
from sktorch._version import __version__ as __version__


def get_cobaya_class() -> type:
    """Cobaya calls this for ``sampler: {sktorch: ...}``."""
    from sktorch._interfaces.cobaya_sampler import Sktorch

    return Sktorch


__all__ = [
    "AffinePreconditioner",
    "CheckpointError",
    "CommandModel",
    "ConvergenceWarning",
    "Discrepancy",
    "EKIMover",
    "Emulator",
    "FlowPreconditioner",
    "GaussianField",
    "Kernel",
    "Likelihood",
    "ModelError",
    "Move",
    "Mover",
    "PCNKernel",
    "Preconditioner",
    "Prior",
    "Result",
    "Sampler",
    "SktorchError",
    "SktorchWarning",
    "Status",
    "SystematicResampler",
    "TPCNKernel",
    "Transform",
    "Transition",
    "from_pest",
    "from_petab",
    "get_cobaya_class",
]

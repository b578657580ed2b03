"""Finite differences, and trust-region Newton steps uphill.

Reference: Nocedal and Wright (2006), Numerical Optimization, sections 4.3 and 8.1.
"""

import numpy as np

from sktorch._types import Array

_FLATTEST = 0.25  # the least curvature that is believed, where the prior's own is 1
_DAMPING = np.r_[0, np.logspace(-2, 30, 257)][:, None]


def stencil(dim: int) -> Array:
    """Offsets for ``derivatives``: the centre, each axis both ways, and each pair of axes."""
    eye, (i, j) = np.eye(dim), np.triu_indices(dim, 1)
    return np.vstack([np.zeros(dim), eye, -eye, eye[i] + eye[j]])


def derivatives(values: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, from values on ``stencil`` times ``steps``.

    Where a value is not finite, the function is taken to be flat.
    """
    dim, rise = len(steps), np.where(np.isfinite(values), values - values[0], np.nan)
    up, down, pairs = np.split(rise[1:], [dim, 2 * dim])
    (i, j), second = np.triu_indices(dim, 1), np.diag(up + down)
    second[i, j] = second[j, i] = pairs - up[i] - up[j]
    gradient, curvature = (up - down) / (2 * steps), -second / np.outer(steps, steps)
    return np.nan_to_num(gradient), np.nan_to_num(curvature)


def principal_axes(curvature: Array) -> tuple[Array, Array]:
    """The axes and widths of the Gaussian with this curvature, made positive."""
    values, axes = np.linalg.eigh(curvature)
    return axes, np.maximum(np.abs(values), _FLATTEST) ** -0.5


def trust_steps(gradient: Array, axes: Array, widths: Array, radii: Array) -> Array:
    """The best step within each radius, (..., len(radii), d). Leading axes are for points."""
    steps = (gradient[..., None, :] @ axes) / (widths[..., None, :] ** -2.0 + _DAMPING)
    within = np.einsum("...i,...i->...", steps, steps)[..., None, :] <= radii[:, None] ** 2
    within[..., -1] = True
    chosen = np.take_along_axis(steps, within.argmax(axis=-1)[..., None], axis=-2)
    return chosen @ np.swapaxes(axes, -1, -2)

"""A monotone rational-quadratic spline, with no step that depends on a tensor's values.

nflows' own checks its inputs in Python, and so waits for a card twice at each use.

Within a bin of width w and height h, with slope s = h / w and end slopes d₀ and d₁, the share ξ of
the width rises by h (s ξ² + d₀ ξ (1 - ξ)) / (s + (d₀ + d₁ - 2 s) ξ (1 - ξ)).

Reference: Durkan, Bekasov, Murray and Papamakarios (2019), Neural Spline Flows.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

BINS, TAIL = 8, 3.5
_LEAST = 1e-3  # a bin's share of the width or the height, and likewise a slope
_UNIT_SLOPE = math.log(math.expm1(1 - _LEAST))  # so that parameters of zero give the identity


def spline(inputs: Tensor, parameters: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
    """The outputs and the log of their slopes, both shaped like ``inputs``.

    ``parameters`` (..., 3 BINS - 1) are the raw widths, heights and inner slopes. Beyond ``TAIL``
    it is the identity.
    """
    sizes, raw_slopes = parameters.nan_to_num().split(2 * BINS, dim=-1)
    shares = _LEAST + (1 - BINS * _LEAST) * sizes.unflatten(-1, (2, BINS)).softmax(-1)
    knots = functional.pad(shares.cumsum(-1), (1, 0)) * (2 * TAIL) - TAIL
    slopes = _LEAST + functional.softplus(functional.pad(raw_slopes, (1, 1)) + _UNIT_SLOPE)
    table = torch.cat([knots, slopes[..., None, :]], -2)  # each knot's x, y and slope

    given = inputs.nan_to_num().clamp(-TAIL, TAIL)
    bins = (given[..., None] >= knots[..., int(inverse), 1:-1]).sum(-1)
    places = bins[..., None, None].expand(*table.shape[:-1], 1)
    x0, y0, d0 = table.gather(-1, places)[..., 0].unbind(-1)
    x1, y1, d1 = table.gather(-1, places + 1)[..., 0].unbind(-1)
    width = x1 - x0
    height = y1 - y0
    slope = height / width
    bend = d0 + d1 - 2 * slope

    if inverse:  # the root of a ξ² + b ξ = s rise, in the form that loses no digits
        rise = given - y0
        a = height * (slope - d0) + rise * bend
        b = height * d0 - rise * bend
        share = 2 * slope * rise / (b + (b.square() + 4 * a * slope * rise).clamp(min=0).sqrt())
    else:
        share = (given - x0) / width
    rest = 1 - share
    both = share * rest
    denominator = slope + bend * both
    numerator = d1 * share.square() + 2 * slope * both + d0 * rest.square()
    log_slope = numerator.log() + 2 * (slope / denominator).log()
    if inverse:
        outputs, log_slope = x0 + share * width, -log_slope
    else:
        outputs = y0 + height * (slope * share.square() + d0 * both) / denominator
    is_inside = inputs.abs() < TAIL
    return torch.where(is_inside, outputs, inputs), log_slope * is_inside

"""Leaving out the data that conflict with the prior, for a problem that asks for that."""

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.data import datum_name
from sktorch._problem.problem import Problem
from sktorch._types import Array

_FEWEST = 8  # good calls; fewer do not show the range of the outputs
_NAMED = 10


def conflicting(problem: Problem, outputs: Array) -> tuple[Array, str]:
    """The places of those data, from calls (n, width) at draws of the prior; and a note of them."""
    assert problem.screening is not None
    good = outputs[~problem.failed(outputs), : problem.model.n_outputs]
    if len(good) < _FEWEST:
        note = f"Only {len(good)} of the first calls worked, too few to find conflicting data by."
        return np.zeros(0, int), f"{note} All the data are kept."
    dropped = problem.screening.conflicts(good)
    if len(dropped) == len(problem.columns):
        raise ArgumentError(
            f"Every datum is beyond the reach of {len(good)} draws of the prior, so dropping the "
            "conflicts would leave none. Check the prior and the data's units."
        )
    if not len(dropped):
        return dropped, ""
    names = ", ".join(datum_name(problem.sets, k) for k in dropped[:_NAMED].tolist())
    more = f" and {len(dropped) - _NAMED:,} more" * (len(dropped) > _NAMED)
    return dropped, (
        f"{len(dropped):,} of {len(problem.columns):,} data are beyond the reach of {len(good)} "
        f"draws of the prior, and are left out as conflicts: {names}{more}."
    )


def without(problem: Problem, dropped: Array) -> Problem:
    """The same problem without these data. It asks for no further screening."""
    assert problem.screening is not None
    return Problem(problem.prior, problem.screening.without(dropped))

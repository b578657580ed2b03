"""Every call of the model, with how well it fitted."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.calls import MAX_BYTES
from sktorch._types import Array


@dataclass(frozen=True, eq=False)
class Round:
    values: Array  #: (n, d); or (n, 0), once there is no room for them
    log_likelihood: Array
    misfit: Array
    failures: dict[str, Array]  #: the rows, by cause


def entered(ledger: list[Round], new: Round) -> list[Round]:
    """Past the limit, the oldest rounds lose their parameters."""
    rounds = [*ledger, new]
    excess = sum(one.values.nbytes for one in rounds) - MAX_BYTES
    for k, one in enumerate(rounds if excess > 0 else ()):
        if excess > 0 and one.values.size:
            rounds[k] = replace(one, values=np.zeros((len(one.values), 0)))
            excess -= one.values.nbytes
    return rounds

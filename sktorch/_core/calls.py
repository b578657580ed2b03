"""The call log: every model call of a run, for its exports and so that a later run can reuse it."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._types import Array

MAX_BYTES = 200_000_000  # of the calls that keep their outputs; and of all calls' values

#: What a round was for. The calls of the last two belong to no finished round of this run.
PRIOR, SAMPLING, AT_SAMPLES, REUSED, PENDING = "prior", "sampling", "samples", "reused", "pending"


@dataclass(frozen=True, eq=False)
class Calls:
    """Calls that worked."""

    values: Array  #: (n, d), in natural units
    outputs: Array  #: (n, width)


@dataclass(frozen=True, eq=False)
class Round:
    """One batch of calls."""

    values: Array  #: (n, d); or (n, 0), once there is no room for them
    log_likelihood: Array  #: (n,); NaN if unknown
    misfit: Array  #: (n,)
    failures: dict[str, Array]  #: the rows, by cause
    role: str = SAMPLING
    outputs: Array | None = None  #: of the rows with any likelihood, if an emulator run has room
    seeds: Array | None = None  #: (n,), that a stochastic model was given

    @staticmethod
    def of(calls: Calls, role: str) -> "Round":
        """For calls that are known only by their outputs."""
        unknown = np.full(len(calls.values), np.nan)
        return Round(calls.values, unknown, unknown, {}, role, calls.outputs)


def logged(log: list[Round], new: Round) -> list[Round]:
    """With one more round. Past the limit the oldest lose their outputs, and later their values."""
    rounds = [*log, new]
    value_bytes = new.values.nbytes
    output_bytes = 0 if new.outputs is None else new.outputs.nbytes
    for k in reversed(range(len(log))):
        one = log[k]
        value_bytes += one.values.nbytes
        if one.outputs is not None:
            output_bytes += one.outputs.nbytes
            if value_bytes + output_bytes > MAX_BYTES:
                rounds[k] = replace(one, outputs=None)
        if value_bytes > MAX_BYTES and one.values.size:
            rounds[k] = replace(rounds[k], values=np.zeros((len(one.values), 0)))
    return rounds


def with_outputs(log: list[Round]) -> list[Calls]:
    """The calls whose outputs are kept, round by round."""
    return [
        Calls(one.values[one.log_likelihood != -np.inf], one.outputs)
        for one in log
        if one.outputs is not None
    ]


def finished_rounds(log: list[Round]) -> list[Round]:
    """Those that this run has made."""
    return [one for one in log if one.role not in (REUSED, PENDING)]

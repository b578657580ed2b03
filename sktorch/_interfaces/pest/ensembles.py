"""A run's prior, posterior and base member as the files of pestpp-ies, which pyemu opens."""

import csv
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._errors import ArgumentError, SktorchWarning
from sktorch._interfaces import outputs
from sktorch._interfaces.pest.files import listed
from sktorch._interfaces.pest.parameters import Parameters
from sktorch._results.phi import phi_terms
from sktorch._results.result import Result
from sktorch._types import Array, Plain

_TABLES = ("0.par", "0.obs", "1.par", "1.obs", "obs+noise", "phi.actual")
_ENDINGS = (*(f"{name}.csv" for name in _TABLES), "1.base.par", "1.base.rei", "sktorch.txt")


def to_pest(result: Result, path: Path) -> Path:
    """Write all the files, whose names begin with ``path``."""
    if not result._record.description.captions.pest:
        raise ArgumentError("Only the run of a PEST problem can be exported for PEST.")
    if not len(result.samples):
        raise ArgumentError("The run has no samples yet.")
    export = _Export(result, str(path).removesuffix(".pst").removesuffix(".csv"))
    outputs.check_replaceable(result, *map(export.file, _ENDINGS))
    export.write()
    return Path(f"{export.case}.*")


class _Export:
    def __init__(self, result: Result, case: str) -> None:
        self.result, self.case = result, case
        self.record = result._record
        pest = self.record.description.captions.pest
        self.parameters = Parameters(**pest["parameters"])
        self.observations: Plain = pest["observations"]
        self.count = self.observations["count"]  # without the prior information
        self.sides = self.record.description.censored

    def file(self, ending: str) -> Path:
        return Path(f"{self.case}.{ending}")

    def phi(self, rows: Array) -> Array:
        return phi_terms(self.observations, self.sides, rows).sum(axis=1)

    def write(self) -> None:
        result, observations = self.result, self.observations
        names = observations["names"][: self.count].tolist()
        parameter_names = self.parameters.names.tolist()
        if formulas := [name for name in (*parameter_names, *names) if outputs.inert(name) != name]:
            warnings.warn(
                f"A spreadsheet would run these names as formulas, so the CSV files have ' before "
                f"them: {listed(formulas)}.",
                SktorchWarning,
                stacklevel=1,
            )
        prior_values, prior_outputs = _prior(self.record, len(result.samples))
        predictions, every = self.record.predictions, self.parameters.every
        phi = self.phi(predictions)
        base = self._base(phi)
        members = max(len(prior_values), len(result.samples))
        self._ensemble("0.par", parameter_names, map(every, prior_values))
        self._ensemble("1.par", parameter_names, map(every, result.samples), base)
        self._ensemble("1.obs", names, predictions[:, : self.count], base)
        noise = self._noise(members)
        noise[base] = 0
        self._ensemble("obs+noise", names, observations["values"][: self.count] + noise, base)
        rows = [_phi_row(1, result.n_calls, phi, members)]
        if prior_outputs is not None:
            self._ensemble("0.obs", names, prior_outputs[:, : self.count])
            rows.insert(0, _phi_row(0, len(prior_values), self.phi(prior_outputs), members))
        header = ["iteration", "total_runs", "mean", "standard_deviation", "min", "max"]
        self._table("phi.actual", [*header, *(_name(k, base) for k in range(members))], rows)
        self._text("1.base.par", self._par_lines(every(result.samples[base])))
        self._text("1.base.rei", self._rei_lines(predictions[base]))
        self._text("sktorch.txt", self._legend())

    def _base(self, phi: Array) -> int:
        """The sample to stand for the calibrated model, given each one's ``phi``.

        It has the highest posterior density among those that fit better than most.
        """
        log_prior = self.record.log_prior
        if log_prior is None or len(log_prior) != len(phi):  # an unfinished or an early run
            return int(phi.argmin())
        density = log_prior + self.record.log_likelihood
        return int(np.where(phi <= np.median(phi), density, -np.inf).argmax())

    def _noise(self, members: int) -> Array:
        """Draws of it, (members, count). A forecast or an inequality has none."""
        std = np.nan_to_num(self.observations["std"], posinf=0)
        std = std if self.sides is None else np.where(self.sides, 0, std)
        return std[: self.count] * np.random.default_rng(0).standard_normal((members, self.count))

    def _par_lines(self, values: Array) -> list[str]:
        table = self.parameters
        rows = zip(table.names, values.tolist(), table.scale, table.offset, strict=True)
        lines = (
            f"{name:<20} {x:>24.16e} {scale:.12g} {offset:.12g}" for name, x, scale, offset in rows
        )
        return ["single point", *lines]

    def _rei_lines(self, modelled: Array) -> list[str]:
        table = self.observations
        numbers = np.c_[table["values"], modelled, table["values"] - modelled, table["weights"]]
        rows = [["Name", "Group", "Measured", "Modelled", "Residual", "Weight"]]
        for name, group, row in zip(table["names"], table["groups"], numbers.tolist(), strict=True):
            rows.append([name, group, *map(repr, row)])
        title = " MODEL OUTPUTS AT END OF OPTIMISATION ITERATION NO. 1:-"
        return [title, "", "", *("".join(f" {cell:<23}" for cell in row).rstrip() for row in rows)]

    def _legend(self) -> list[str]:
        verdict = self.result.verdict
        answer = self.result._record.answer
        emulated = "The outputs and phi of iteration 1 are the emulator's, not calls of the model."
        if answer and answer.n_called:
            emulated += f" They are matched to {answer.n_called} calls at its members."
        return [
            f"Iteration 0 is the prior, and 1 the posterior, whose verdict is: {verdict}.",
            "The member base is the most probable of the samples that fit better than most.",
            *[emulated] * (not self.result.exact),
        ]

    def _ensemble(
        self, name: str, columns: list[str], members: Iterable[Array], base: int | None = None
    ) -> None:
        rows = ([_name(k, base), *member.tolist()] for k, member in enumerate(members))
        self._table(name, ["real_name", *map(outputs.inert, columns)], rows)

    def _table(self, name: str, header: list[Any], rows: Iterable[list[Any]]) -> None:
        with outputs.csv_file(self.result, self.file(f"{name}.csv")) as file:
            writer = csv.writer(file)
            writer.writerow(header)
            writer.writerows(rows)

    def _text(self, ending: str, lines: list[str]) -> None:
        with outputs.writing(self.result, self.file(ending)) as draft:
            draft.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def _name(member: int, base: int | None) -> str:
    return "base" if member == base else str(member)


def _phi_row(iteration: int, calls: int, phi: Array, members: int) -> list[Any]:
    moments = phi.mean(), phi.std(), phi.min(), phi.max()
    return [iteration, calls, *moments, *phi, *[""] * (members - len(phi))]


def _prior(record: Record, n: int) -> tuple[Array, Array | None]:
    """The good calls of the first round, if the run has kept their outputs; or else ``n`` draws."""
    if len(record.rounds) == record.tally.rounds and not record.description.n_reused:
        for calls in record.calls[:1]:
            if np.isin(calls.values[:, 0], record.rounds[0].values[:, :1]).all():
                return calls.values, calls.outputs
    assert record.description.prior_draws is not None
    return record.description.prior_draws[:n], None

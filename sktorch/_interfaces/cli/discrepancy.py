"""A data set's ``discrepancy`` in a project file."""

from typing import Any

from sktorch._interfaces.cli.priors import read_distribution
from sktorch._interfaces.cli.sections import NUMBER, Section


def discrepancy_of(data: Section) -> tuple[dict[str, Any] | None, list[str]]:
    """The arguments of ``Discrepancy``, if there is one; and the columns that hold its points."""
    given = data.get("discrepancy", bool, dict, default=False)
    if not isinstance(given, dict):
        return {} if given else None, []
    table = data.section("discrepancy", ("points", "std", "length", "robust"))
    arguments = table.present({"robust": (bool,)})
    for key, value in table.present(dict.fromkeys(("std", "length"), (*NUMBER, dict))).items():
        is_prior = isinstance(value, dict)
        arguments[key] = read_distribution(table.section(key, None)) if is_prior else value
    columns = table.get("points", str, list, default=[])
    return arguments, [columns] if isinstance(columns, str) else list(map(str, columns))

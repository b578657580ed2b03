"""A result in ArviZ's layout.

ArviZ expects a few long chains, and there are hundreds of short ones. So each of its chains is a
quarter of the particles, laid end to end. Its effective sizes then sum the same autocorrelations
as ours, and its R-hat compares independent groups of particles.
"""

import warnings
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._errors import import_extra
from sktorch._problem.data import split
from sktorch._types import Array


def _legal(name: str, taken: list[str]) -> str:
    return f"{name}_" if name in taken else name.replace("/", "_over_")  # netCDF's limits


def convert(record: Record, groups: dict[str, dict[Any, Array]]) -> Any:
    """``groups`` holds per-sample arrays, by group and name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces 1.0 on import
        arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    # The emulator's own samples are in random order, and their blocks are no steps of a chain.
    particles = len(record.samples if record.answer else record.draws[0])
    chains = next(n for n in (4, 3, 5, 2, 7, 1) if particles % n == 0)
    attributes = {
        "inference_library": "sktorch",
        "converged": int(not record.failed_checks),
        "verdict": record.verdict,
        "exact": int(record.exact),
        "adequate": -1 if record.adequacy is None else int(not record.adequacy.failed),
        "n_calls": record.tally.calls,
        "log_evidence": record.log_evidence,
        "log_evidence_error": record.log_evidence_error,
    }

    def regrouped(array: Array) -> Array:
        by_particle = array.reshape(-1, particles, *array.shape[1:]).swapaxes(0, 1)
        return by_particle.reshape(chains, -1, *array.shape[1:])

    sets = {part["name"]: part for part in record.description.data_sets}
    known: dict[str, Any] = {}

    def dataset(arrays: dict[Any, Array], leading: list[str], of_data: bool) -> Any:
        variables, coordinates = {}, {}
        for key, array in arrays.items():
            name = _legal(key or "y", leading)
            own = [f"{name}_dim_{k}" for k in range(array.ndim - len(leading))]
            part = sets[key] if of_data else {"dims": [], "labels": []}
            for k, (dim, labels) in enumerate(zip(part["dims"], part["labels"], strict=True)):
                labels = np.arange(part["shape"][k]) if labels is None else labels
                # Data sets share a dimension only if they also share its labels.
                if dim and dim not in own and np.array_equal(known.setdefault(dim, labels), labels):
                    own[k] = _legal(dim, ["chain", "draw", *(key or "y" for key in sets)])
                coordinates[own[k]] = labels
            if np.iscomplexobj(array):  # netCDF has no complex numbers
                array, own = np.stack([array.real, array.imag], axis=-1), [*own, "part"]
                coordinates["part"] = np.array(["real", "imag"])
            notes = {
                "units": part.get("unit"),
                "scale": not of_data and record.description.scales.get(key),
            }
            variables[name] = (
                [*leading, *own],
                array,
                {kind: text for kind, text in notes.items() if text},
            )
        plain = xarray.Dataset(variables, attrs=attributes)
        return plain.assign_coords(
            {d: coordinates.get(d, np.arange(n)) for d, n in plain.sizes.items()}
        )

    datasets = {
        group: dataset(
            {name: regrouped(a) for name, a in arrays.items()},
            ["chain", "draw"],
            "predict" in group,
        )
        for group, arrays in groups.items()
    }
    if record.description.data is not None:
        observed = split(record.description.data_sets, record.description.data.ravel())
        datasets["observed_data"] = dataset(observed, [], True)
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)

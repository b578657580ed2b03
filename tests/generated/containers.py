"""One problem in plain arrays, and again in containers with labels, units and masks."""

import numpy as np
import pandas as pd
import pint
import torch
import xarray as xr
from astropy import units
from scipy import stats

import sktorch
from generated.case import Case, log_likelihood, pick

ROWS, REGISTRY = ["north", "south"], pint.UnitRegistry()
LABELS = [["c", "a", "b"], [0.5, 0.1, 0.3], list(pd.date_range("2020-01-01", periods=3))]
#: Two units, and how many of the second make one of the first.
UNITS = [
    (units.m, units.cm, 100),
    (units.imperial.ft, units.imperial.inch, 12),
    (units.def_unit("span", 2 * units.m), units.m, 2),
    (units.Unit("counts/pix", parse_strict="silent"),) * 2 + (1,),
    (REGISTRY.m, REGISTRY.km, 1e-3),
]


def _in(array, unit):
    return (REGISTRY.Quantity if isinstance(unit, pint.Unit) else units.Quantity)(array, unit)


def _labelled(rng, array, labels):
    """A container of the (2, 3) array, or of one row, in some order; and that order."""
    order = rng.permutation(3)
    shuffled = [labels[k] for k in order]
    if array.ndim == 1:
        series = pd.Series(array[order], pd.Index(shuffled, name="x"))
        return pick(rng, series, series.to_frame(), series.to_xarray(), [series])
    frame = pd.DataFrame(array[:, order], pd.Index(ROWS, name="site"), pd.Index(shuffled, name="x"))
    rows = [pd.Series(row, labels).iloc[rng.permutation(3)] for row in array]
    table = xr.DataArray(frame.iloc[:: pick(rng, 1, -1)])
    return pick(
        rng, frame, frame.iloc[::-1], frame.T, frame.stack(), frame.unstack(), table, table.T, rows
    )


def _dressed(rng, data, output, std):
    """The three in one family of containers, with its name."""
    family = pick(rng, "plain", "labels", "labels", "rows", "units", "row units", "magnitudes")
    if family == "plain":
        forms = np.asarray, np.ndarray.tolist, torch.tensor, np.ma.masked_invalid
        return family, *(pick(rng, *forms)(array) for array in (data, output, std))
    if family == "labels":
        labels = pick(rng, *LABELS)
        index = pd.Index(labels, name="x")
        own = (
            pd.Series(data, index)
            if data.ndim == 1
            else pd.DataFrame(data, pd.Index(ROWS, name="site"), index)
        )
        others = (pick(rng, _labelled(rng, array, labels), array) for array in (output, std))
        return family, pick(rng, own, xr.DataArray(own)), *others
    if family == "rows" and data.ndim == 2:  # each row in an order of its own
        labels, orders = pick(rng, *LABELS), [rng.permutation(3) for _ in ROWS]

        def listed(array):
            return [pd.Series(r, labels).iloc[k] for r, k in zip(array, orders, strict=True)]

        others = (
            pick(
                rng,
                listed(a),
                np.array(listed(a)),
                pd.DataFrame(a, columns=labels),
                [pd.Series(r, labels) for r in a],
            )
            for a in (output, std)
        )
        return family, listed(data), *others
    if family == "magnitudes":
        return family, data * units.ABmag, pick(rng, output * units.ABmag, output), std * units.mag
    own, other, factor = pick(rng, *UNITS)

    def converted(array):
        return pick(rng, array, _in(array, own), _in(array * factor, other))

    if family == "row units" and data.ndim == 2:
        return (
            family,
            [_in(data[0], own), _in(data[1] * factor, other)],
            _in(output, own),
            _in(std, own),
            factor,
        )
    return "units", _in(data, own), converted(output), converted(std)


def likelihood(rng, _):
    shape = pick(rng, (3,), (2, 3))
    data, output = rng.normal(size=(2, *shape))
    std = rng.uniform(0.5, 2, shape)
    if rng.random() < 0.4:
        data.flat[rng.integers(data.size)] = np.nan
    family, given, returned, level, *factor = _dressed(rng, data, output, std)
    seen, form = ~np.isnan(data), pick(rng, "std", "std", "function", "covariance", "peak")
    noise = {"noise_std": level if form == "std" else lambda _: level}
    if family in ("rows", "row units") and form in ("covariance", "peak"):
        form = "function"
    truth = stats.norm.logpdf(data, output, std)[seen].sum()
    truth -= sum(seen[1].sum() * np.log(f) for f in factor)  # a density in the second row's unit
    if form == "covariance":
        cov = np.diag(std.ravel() ** 2) + 0.2
        noise, kept = {"noise_cov": cov}, np.ix_(seen.ravel(), seen.ravel())
        truth = stats.multivariate_normal.logpdf(data[seen], output[seen], cov[kept])
    if form == "peak":
        noise = {"noise": lambda y, _: torch.distributions.Normal(y.cumsum(-1), y.abs().max())}
        truth = stats.norm.logpdf(data, output.cumsum(-1), np.abs(output).max())[seen].sum()
    beside = rng.random() < 0.3
    if beside:  # another data set, with noise of another form
        given, returned = {"main": given, "other": [2.0]}, {"main": returned, "other": [3.0]}
        noise = {argument: {"main": value} for argument, value in noise.items()}
        noise.setdefault("noise", {})["other"] = lambda y, _: torch.distributions.Poisson(y)
        truth += stats.poisson.logpmf(2, 3)

    def read():
        return log_likelihood(sktorch.Likelihood(lambda _: returned, given, **noise))

    return Case(f"{family}, {form}\n{given!r}\n{returned!r}\n{level!r}", read, truth)

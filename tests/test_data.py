"""Data as users hold them: with labels, units and masks, in named sets, or complex."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
import torch
import xarray as xr
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from known import AFFINE, assert_evidence, assert_posterior, quietly, run_script, solve
from matplotlib import pyplot
from scipy import stats

import sktorch

UNITS = pint.UnitRegistry()
TABLE = pd.DataFrame({"u": [1.0, 2.0], "v": [5.0, 7.0]}, index=["north", "south"])
GRID = xr.DataArray(
    TABLE.values, {"site": TABLE.index.tolist(), "kind": ["u", "v"]}, ("site", "kind")
)


def score(output, data, **options):
    likelihood = sktorch.Likelihood(lambda x: output, data, **options or {"noise_std": 1})
    return likelihood.log_likelihood([stats.norm()], [[0.0]])[0]


def perfect(*levels):
    return pytest.approx(stats.norm.logpdf(0, 0, levels).sum())


@pytest.mark.parametrize(
    ("data", "output"),
    [
        (TABLE, TABLE[["v", "u"]]),
        (TABLE, TABLE.iloc[::-1, ::-1]),
        (TABLE, TABLE.T),
        (TABLE, [TABLE.loc["north"][::-1], TABLE.loc["south"]]),
        (TABLE.stack(), TABLE.stack()[::-1]),
        (TABLE, GRID.T[::-1]),
        (GRID, GRID.T),
        (GRID, TABLE.iloc[::-1]),
        (GRID.drop_vars(["site", "kind"]), GRID.T),
        (TABLE, TABLE.values),
        (TABLE.set_axis([1, 0]), TABLE.reset_index(drop=True)),  # 0, 1 is no label
        (TABLE, TABLE.set_axis(["a", "b"])),
    ],
)
def test_output_is_matched_by_label_where_it_has_the_same_ones(data, output):
    assert score(output, data) == perfect(1, 1, 1, 1)


def test_noise_and_batches_are_matched_too():
    exact = stats.norm.logpdf(TABLE.values, 0, [1, 10]).sum()
    assert score(0 * TABLE, TABLE, noise_std=pd.Series({"v": 10, "u": 1})) == pytest.approx(exact)
    by_site = xr.DataArray([10, 1], {"site": ["south", "north"]})
    assert score(0 * GRID, GRID, noise_std=by_site) == pytest.approx(
        stats.norm.logpdf(GRID.values, 0, [[1], [10]]).sum()
    )
    cov = pd.DataFrame(np.diag([100, 1]), ["v", "u"], ["v", "u"])
    assert score([0, 0], TABLE.iloc[0], noise_cov=cov) == pytest.approx(
        stats.norm.logpdf([1, 5], 0, [1, 10]).sum()
    )
    batched = sktorch.Likelihood(
        lambda x: pd.DataFrame(x, columns=["v", "u"]), TABLE.iloc[0], noise_std=1, vectorize=True
    )
    for points in [[5, 1]], [[5, 1], [0, 0]]:
        assert batched.log_likelihood([stats.norm()] * 2, points)[0] == perfect(1, 1)


def test_labels_that_partly_match_are_pointed_out_even_from_a_worker():
    likelihood = sktorch.Likelihood(lambda x: pd.Series(x, ["u", "w"]), TABLE.iloc[0], noise_std=1)
    result = quietly(
        sktorch.Sampler([stats.norm(3, 3)] * 2, likelihood, pool=1, n_particles=16), max_calls=16
    )
    assert "such as 'w' against 'v'" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("data", "output", "noise"),
    [
        ([1, 2] * u.m, [100, 200] * u.cm, 5 * u.cm),
        ([1 * u.m, 2 * u.m], [100 * u.cm, 0.002 * u.km], [5, 5] * u.cm),
        ([1, 2] * u.m, [1, 2], 0.05),
        (UNITS.Quantity([1, 2], "m"), UNITS.Quantity([100, 200], "cm"), 5 * UNITS.cm),
        (UNITS.Quantity([1, 2], "m"), [100, 200] * u.cm, 5 * u.cm),
        (xr.DataArray(UNITS.Quantity([1, 2], "m")), UNITS.Quantity([100, 200], "cm"), 5 * UNITS.cm),
        (UNITS.Quantity([1, 2], "degC"), UNITS.Quantity([274.15, 275.15], "K"), 0.05 * UNITS.K),
        (UNITS.Quantity([1, 2], "degC"), [1, 2], UNITS.Quantity(0.09, "delta_degF")),
        ([1, 2] * u.deg_C, [274.15, 275.15] * u.K, 0.05 * u.K),
        ([0.01, 0.02] * u.one, [1, 2] * u.percent, 5 * u.percent),
    ],
)
def test_output_and_noise_are_converted_to_the_datas_units(data, output, noise):
    assert score(output, data, noise_std=noise) == perfect(0.05, 0.05)


def test_units_of_a_covariance_and_units_that_cannot_be_converted():
    assert score([1, 2], [1, 2] * u.m, noise_cov=25 * np.eye(2) * u.cm**2) == perfect(0.05, 0.05)
    rows = [[25, 0] * u.cm**2, [0, 0.0025] * u.m**2]
    assert score([1, 2], [1, 2] * u.m, noise_cov=rows) == perfect(0.05, 0.05)
    with pytest.raises(ValueError, match="in m"):
        score([1, 2] * u.s, [1, 2] * u.m)
    with pytest.warns(sktorch.SktorchWarning, match="data have no unit"):
        score([1, 2], [1, 2], noise_std=5 * u.cm)


@pytest.mark.filterwarnings("ignore:.*(prototype|MaskedTensor)")
@pytest.mark.parametrize(
    "mask",
    [
        lambda x, m: Masked(x * u.m, m),
        lambda x, m: MaskedColumn(x, mask=m, unit="m"),
        lambda x, m: NDDataArray(x, mask=m),
        lambda x, m: UNITS.Quantity(np.ma.array(x, mask=m), "m"),
        lambda x, m: torch.masked.masked_tensor(torch.tensor(x), torch.tensor(~m)),
        lambda x, m: [x[0], np.ma.masked],
        lambda x, m: [x[0], pd.NA],
    ],
)
def test_every_librarys_mask_counts_as_missing(mask):
    masked = mask(np.array([1.0, -9999.0]), np.array([False, True]))
    with pytest.warns(sktorch.SktorchWarning, match="1 of 2 data are missing"):
        assert score([1, 0], masked) == perfect(1)
    assert score(masked, [1, 0]) == -np.inf


def test_importing_sktorch_imports_none_of_them(tmp_path):
    source = (
        "import sys, sktorch; print({'pandas', 'xarray', 'astropy', 'pint'} & set(sys.modules))"
    )
    assert run_script(tmp_path, source).strip() == "set()"


def test_labels_reach_arviz_and_the_plots(tmp_path):
    days = pd.date_range("2020-01-01", periods=3, name="day")
    likelihood = sktorch.Likelihood(
        lambda x: x[0] * np.ones(3), pd.Series([1, 2, 1], days), noise_std=1
    )
    solve([stats.norm()], likelihood, 50, preconditioner=AFFINE, n_particles=32).save(
        tmp_path / "result.db"
    )
    result = sktorch.Result.load(tmp_path / "result.db")
    assert result.to_arviz().posterior_predictive.indexes["day"].equals(days)
    for x in None, days, days.date, days.tz_localize("UTC"), ["a", "b", "$"]:
        figure = result.plot_predictive(x)
        figure.canvas.draw()
        assert figure.axes[1].get_xlabel() == ("day" if x is None else "x")
    pyplot.close("all")


SETS = {"flow": [1.0, 1.4], "level": [[0.2], [0.6], [0.1]]}


def both(x):
    return {"level": np.full(3, x[1]), "flow": np.full(2, x[0])}


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_std": {"flow": 0.5, "level": 2}},
        {"noise_std": {"flow": "sigma", "level": lambda x: 2}},
        {"noise_std": lambda x: {"flow": x[2], "level": 2}},
        {"noise_std": {"flow": 0.5}, "noise_cov": {"level": 4 * np.eye(3)}},
        {"noise_std": {"flow": "sigma"}, "noise_cov": {"level": 4 * np.eye(3)}},
        {
            "noise_std": {"flow": "sigma"},
            "noise": {"level": lambda y, p: torch.distributions.Normal(y, 2)},
        },
        {
            "noise_cov": {"flow": lambda x: x[2] ** 2 * np.eye(2)},
            "noise": {"level": lambda y, p: torch.distributions.Normal(y, 2)},
        },
    ],
)
def test_each_data_set_has_its_own_noise(noise):
    prior = {"a": stats.norm(), "b": stats.norm(), "sigma": stats.expon()}
    exact = (
        stats.norm.logpdf(SETS["flow"], 1, 0.5).sum() + stats.norm.logpdf(SETS["level"], 3, 2).sum()
    )
    assert sktorch.Likelihood(both, SETS, **noise).log_likelihood(
        prior, [1, 3, 0.5]
    ) == pytest.approx(exact)


def test_named_sets_give_the_exact_posterior_and_keep_their_names():
    likelihood = sktorch.Likelihood(both, SETS, noise_std={"flow": 0.5, "level": 1})
    result = solve([stats.norm()] * 2, likelihood, preconditioner=AFFINE)
    assert_posterior(result, SimpleNamespace(mean=[9.6 / 9, 0.9 / 4], var=np.array([1 / 9, 1 / 4])))
    assert result.predictions["level"].shape == (len(result.samples), 3, 1)
    assert set(result.to_arviz().observed_data) == set(SETS)
    assert [axis.get_ylabel() for axis in result.plot_predictive().axes[::2]] == list(SETS)
    with pytest.raises(ValueError, match="for 'level'"):
        sktorch.Likelihood(both, SETS, noise_std={"flow": 0.5})
    with pytest.raises(ValueError, match="the data's keys"):
        score({"flow": [1, 1]}, SETS)


@pytest.mark.parametrize("emulator", [False, True])
def test_complex_data(emulator, tmp_path):
    likelihood = sktorch.Likelihood(lambda x: [x[0] + 1j * x[1]], [1 - 2j], noise_std=0.5)
    result = solve([stats.norm()] * 2, likelihood, 500, preconditioner=AFFINE, emulator=emulator)
    assert_posterior(result, SimpleNamespace(mean=[0.8, -1.6], var=0.2))
    assert_evidence(result, stats.norm.logpdf([1, -2], 0, 1.25**0.5).sum())
    np.testing.assert_array_equal(result.predictions[:, 0], result.samples @ [1, 1j])
    result.to_arviz().to_netcdf(str(tmp_path / "result.nc"))
    assert len(result.plot_predictive().axes) == 4

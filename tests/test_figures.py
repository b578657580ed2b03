"""Figures and tables that must not mislead."""

import re

import numpy as np
import pytest
from known import AFFINE, solve
from matplotlib import pyplot
from scipy import stats

import sktorch
from sktorch._results.report import page


def fitted(prior, forward=np.positive, data=(0.0,), noise_std=0.5):
    likelihood = sktorch.Likelihood(forward, data, noise_std=noise_std, vectorize=True, named=False)
    return solve(prior, likelihood, 2000, preconditioner=AFFINE, n_particles=64)


def test_a_label_is_drawn_as_typed_and_a_prior_by_its_bounds():
    result = fitted({"$5 to $10": stats.uniform(1, 499)}, np.log, [3.0])
    label = result.plot_corner().axes[0].xaxis.label
    assert label._preprocess_math(label.get_text()) == ("$5 to $10", False)
    assert "uniform from 1 to 500" in page(result._record, {})
    pyplot.close("all")


def test_mirror_images_under_a_lognormal_prior_have_opposite_shifts():
    result = fitted(dict.fromkeys(["low", "high"], stats.lognorm(2)), np.log, [-4.0, 4.0])
    lines = result.summary().splitlines()
    header = next(line for line in lines if "shift" in line).split()
    # In the prior's normal scores, each is a normal of this mean and width.
    shift, width = 2 * 16 / 17, 17**-0.5
    for name, sign in ("low", -1), ("high", 1):
        row = next(line for line in lines if line.split()[:1] == [name]).split()
        cells = dict(zip(header[::-1], row[::-1], strict=False))
        assert float(cells["shift"]) == pytest.approx(sign * shift, abs=0.04)
        assert float(cells["width"].strip("%")) == pytest.approx(width, abs=0.03)


@pytest.mark.parametrize(("dim", "drawn"), [(7, 7), (10, 8)])
def test_a_corner_plot_names_what_it_leaves_out(dim, drawn):
    figure = fitted([stats.norm()] * dim, data=np.zeros(dim)).plot_corner()
    shown = {axis.get_xlabel() for axis in figure.axes} - {""}
    left_out = re.findall(r"\bx\S*\d\]?", " ".join(text.get_text() for text in figure.texts))
    assert len(shown) == drawn and len(shown | set(left_out)) == dim
    pyplot.close("all")

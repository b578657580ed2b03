"""PEST problems, written as their users write them, each with its answer by a plain route."""

import warnings

import numpy as np
from scipy import stats

import sktorch

TEMPLATE = "ptf ~\n" + "".join(f"~{name:<24}~\n" for name in ("gain", "Slope", "twin", "base"))
PROGRAM = """{ p[NR] = $1 }
END {
  print "RESULTS"
  for (t = 1; t <= 6; t++) printf "%d, %.15E\\n", t, log(p[1] * p[3]) + p[2] * t + p[4]
}
"""
INSTRUCTIONS = "pif @\n@RESULTS@\n" + "".join(f"l1 @,@ !h_{t}!\n" for t in range(1, 7))
PARAMETERS = """gain log factor 2.0 0.02 200.0 one 1.0 0.0 1
twin tied factor 6.0 5.0 7.0 one 1.0 0.0 1
SLOPE none relative 0.0 -1.0D0 1.0 two 2.0 0.5 1
base fixed factor 4.0 0.0 1.0 two -1.0 0.0 1
twin gain"""
VALUES, WEIGHTS = np.array([-1.2, 0.3, 0.9, 2.2, 2.4, 0]), np.array([2.0, 2, 4, 4, 1, 0])
POINTS = np.array([[0.3, 0.1], [-0.4, 0.7], [1.2, -0.5], [0.1, 0.2]])
CUT = stats.truncnorm(-2, 2, [np.log10(2), 0], [1, 0.5])


def outputs(x):
    """Of the small case, at log10(gain) and slope."""
    x = np.atleast_2d(x)
    return np.log(3 * 100 ** x[:, :1]) + (2 * x[:, 1:2] + 0.5) * np.arange(1, 7) - 4


def control(parameters, observations, more="", command="awk -f model.awk model.in > model.out"):
    count = sum(len(line.split()) > 2 for line in parameters.splitlines())
    groups = {line.split()[6] for line in parameters.splitlines() if len(line.split()) > 2}
    kinds = {line.split()[3] for line in observations.splitlines()}
    equations = more.count(" = ")
    return "\n".join(
        [
            "pcf\n* control data\nrestart estimation",
            f"{count} {len(observations.splitlines())} {len(groups)} {equations} {len(kinds)}",
            "1 1 double point 1 0 0\n10.0 2.0 0.3 0.03 10\n3.0 3.0 0.001\n0.1",
            "30 0.01 3 3 0.01 3\n1 1 1\n* parameter groups",
            *(f"{group} relative 0.01 0.0 switch 2.0 parabolic" for group in sorted(groups)),
            f"* parameter data\n{parameters}\n* observation groups",
            *sorted(kinds),
            f"* observation data\n{observations}\n* model command line\n{command}",
            f"* model input/output\nmodel.tpl model.in\nmodel.ins model.out\n{more}\n",
        ]
    )


def small(folder, more="", groups=("early",) * 2 + ("late",) * 4, weights=WEIGHTS):
    rows = zip(range(1, 7), VALUES, weights, groups, strict=True)
    observations = "\n".join("h_{} {} {} {}".format(*row) for row in rows)
    files = {"model.tpl": TEMPLATE, "model.awk": PROGRAM, "model.ins": INSTRUCTIONS}
    return written(folder, files | {"case.pst": control(PARAMETERS, observations, more)})


def cells(folder, side=4, more="", half=50.0):
    """A grid of parameters, of which each output is the sum of one row."""
    names = [f"k_{i}_{j}" for i in range(side) for j in range(side)]
    parameters = "\n".join(f"{n} none relative 1 {1 - half} {1 + half} k 1 0 1" for n in names)
    observations = "\n".join(f"row{i} {side + 2 * np.sin(i)} 2.0 sums" for i in range(side))
    files = {
        "model.tpl": "ptf $\n" + "".join(f"${name:<22}$\n" for name in names),
        "model.awk": f'{{ s += $1 }} NR % {side} == 0 {{ printf "%.15g\\n", s; s = 0 }}\n',
        "model.ins": "pif ~\n" + "".join(f"l1 !row{i}!\n" for i in range(side)),
        "case.pst": control(parameters, observations, more),
    }
    return written(folder, files), names


def written(folder, files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "case.pst"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def load(path, **options):
    """The prior, the likelihood, and what was said of them."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        prior, likelihood = sktorch.from_pest(path, **options)
    return prior, likelihood, "\n".join(str(one.message) for one in said)


def phi(x=POINTS, weights=WEIGHTS):
    return np.sum(((outputs(x) - VALUES) * weights) ** 2, axis=1)


def assert_phi(path, expected, **options):
    prior, likelihood, said = load(path, **options)
    found = -2 * likelihood.log_likelihood(prior, POINTS)
    np.testing.assert_allclose(found - found[0], expected - expected[0], rtol=1e-10)
    return said


def quadrature(misfit):
    grid = np.stack(np.meshgrid(*np.linspace(*CUT.support(), 500).T), -1).reshape(-1, 2)
    weights = np.exp(CUT.logpdf(grid).sum(axis=1) - misfit(grid) / 2)
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.average((grid - mean) ** 2, axis=0, weights=weights)

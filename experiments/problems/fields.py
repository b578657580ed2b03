"""An electrochemical circuit, a climate model and a neutron reflectometry fit, with real data.

The data are third parties': each problem reads them from a folder of its own name.
"""

from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from scipy import stats

from experiments.problems.benchmark import Array, Benchmark, load, uniform_within, with_draws

_HEADS, _TAILS = (6.01e-4, 319.0), (-2.92e-4, 782.0)  # scattering length and volume of DMPC's
_GRID = 1000  # wave numbers, over which a reflectivity is smeared


def battery(folder: Path) -> Benchmark:
    """impedance.py's lithium-ion spectrum, as the circuit R0-p(R1,C1)-p(R2-Wo1,C2)."""
    table, arrays = np.loadtxt(folder / "exampleData.csv", delimiter=","), load("battery")
    frequency, real, imaginary = table[table[:, 2] < 0].T
    s = 2j * np.pi * frequency

    def forward(x: Array) -> Array:
        r0, r1, c1, r2, warburg, tau, c2 = 10 ** x.T[:7, :, None]
        root = np.sqrt(s * tau)
        branch = r2 + warburg / (root * np.tanh(root))
        impedance = r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / branch + s * c2)
        return np.hstack([impedance.real, impedance.imag])

    return Benchmark(
        uniform_within(arrays),
        forward,
        np.r_[real, imaginary],
        lambda x: 10 ** x[:, -1:],
        with_draws(arrays),
        compared=np.asarray,
    )


def climate(folder: Path) -> Benchmark:
    """A three-layer energy balance, fitted to 150 years of HadGEM3 after CO2 is quadrupled."""
    path = folder / "HadGEM3-GC31-LL_abrupt-4xCO2_r1i1p1f3_anomalies.txt"
    _, tas, rlut, rsut, rsdt = np.loadtxt(path, delimiter=",", skiprows=1)[:150].T
    arrays, years = load("climate"), np.arange(1, 151)

    def forward(x: Array) -> Array:
        (k1, k2, k3), (efficacy, forcing) = 10 ** x.T[3:6], x.T[6:8]
        deep, none = efficacy * k3, 0 * k1
        exchange = np.array([[-k1 - k2, k2, none], [k2, -k2 - deep, deep], [none, k3, -k3]])
        rates, modes = np.linalg.eig(exchange.transpose(2, 0, 1) / 10 ** x[:, :3, None])
        amounts = np.linalg.solve(modes, np.ones((len(x), 3, 1)))
        layers = 1 - (modes @ (amounts * np.exp(rates[:, :, None] * years))).real
        top, middle, bottom = layers.transpose(1, 2, 0) * forcing / k1
        imbalance = forcing - k1 * top + (1 - efficacy) * k3 * (middle - bottom)
        return np.vstack([top, imbalance]).T

    levels = dict.fromkeys(("sigma_T", "sigma_N"), stats.loguniform(0.01, 1))
    return Benchmark(
        uniform_within(arrays) | levels,
        forward,
        np.r_[tas, rsdt - rsut - rlut],
        lambda x: np.repeat(x[:, 8:], len(years), axis=1),
        with_draws(arrays),
        compared=np.asarray,
    )


@numba.njit(cache=True)
def _reflectivity(q: Array, density: Array, thickness: Array, roughness: Array) -> Array:
    """Parratt's recursion from the back of the stack, with the Névot-Croce factor."""
    ratio, below = np.zeros(len(q), np.complex128), np.zeros(len(q), np.complex128)
    for layer in range(len(density) - 1, -1, -1):
        k = np.sqrt(q**2 / 4 - 4e-6 * np.pi * (density[layer] - density[0]) + 0j)
        if layer < len(density) - 1:
            step = (k - below) / (k + below) * np.exp(-2 * k * below * roughness[layer] ** 2)
            ratio = (step + ratio) / (1 + step * ratio) * np.exp(2j * k * thickness[layer])
        below = k
    return np.abs(ratio) ** 2


def _smearing(q: Array, resolution: Array) -> tuple[Array, Array]:
    """A grid, and the matrix that takes a reflectivity on it to the measured one."""
    sigma = resolution[:, None] / np.sqrt(8 * np.log(2))
    grid = np.geomspace(0.9 * q.min(), 1.1 * q.max(), _GRID)
    weights = np.exp(-0.5 * ((grid - q[:, None]) / sigma) ** 2) * grid
    return grid, weights / weights.sum(axis=1, keepdims=True)


def lipid(folder: Path) -> Benchmark:
    """refnx's DMPC bilayer in three solvents. It is NaN where a layer holds more than fits."""
    curves = [np.loadtxt(path) for path in sorted(folder.glob("c_PLP*.dat"))]
    if len(curves) != 3:
        raise ValueError(f"{folder} must hold refnx's three curves c_PLP*.dat.")
    smearings, arrays = [_smearing(c[:, 0], c[:, 3]) for c in curves], load("lipid")
    table = np.vstack(curves)
    lengths, volumes = np.transpose([_HEADS, _TAILS, _TAILS, _HEADS])
    dry = np.r_[2.07, 3.47, 1e6 * lengths / volumes, 0]

    def predict(x: Array) -> Array:
        area, inner, outer, tail, oxide, oxide_rough, wet, solvent_rough, d2o, scale = x[:10]
        thickness = np.array([0, oxide, inner, tail, tail, outer, 0])
        filled = np.r_[1, 1 - wet, volumes / (area * thickness[2:6]), 0]
        if filled.max() > 1:
            return np.full(len(table), np.nan)
        roughness, parts = np.array([oxide_rough, 3, 3, 0, 3, solvent_rough]), []
        contrasts = zip(smearings, (d2o, 2.07, -0.56), (scale, 1, 1), x[10:], strict=True)
        for (grid, smear), solvent, gain, background in contrasts:
            density = filled * dry + (1 - filled) * solvent
            exact = _reflectivity(grid, density, thickness, roughness)
            parts.append(gain * (smear @ exact) + 1e-6 * background)
        return np.concatenate(parts)

    return Benchmark(
        uniform_within(arrays),
        lambda x: np.array([predict(row) for row in x]),
        table[:, 1],
        table[:, 2],
        with_draws(arrays),
        compared=np.asarray,
    )


FIELD_MODELS: dict[str, Callable[[Path], Benchmark]] = {
    "battery": battery,
    "climate": climate,
    "lipid": lipid,
}

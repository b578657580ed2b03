"""The benchmarks page's figures, drawn from the stored rows."""

from pathlib import Path
from typing import Any

import corner
import numpy as np
from matplotlib import pyplot
from matplotlib.lines import Line2D

from experiments import rows
from experiments.problems import PROBLEMS
from experiments.problems.benchmark import Array
from experiments.published import published
from experiments.rows import Row
from experiments.suites import MAIN
from experiments.tables import seeds_of, typical

_STYLES = {
    "emulator": ("sktorch, emulator", "#d1495b", "o"),
    "default": ("sktorch", "#1f5fa8", "o"),
    "pocomc": ("pocoMC, no flow", "#2a9d8f", "s"),
    "emcee": ("emcee", "#e9a820", "^"),
    "nautilus": ("Nautilus, at its time cap", "#8e6bb8", "v"),
    "es-mda": ("ES-MDA", "#8a6a4f", "D"),
    "eki": ("EKI", "#e9a820", "x"),
}


def _bias_against_calls(runs: list[Row]) -> Any:
    figure, axes = pyplot.subplots(
        1, 3, sharex=True, sharey=True, figsize=(10, 3.7), layout="constrained"
    )
    for axis, name in zip(axes, MAIN, strict=True):
        dim = PROBLEMS[name]().prior.dim
        for method, (label, colour, marker) in list(_STYLES.items())[:-1]:
            group = [row for row in seeds_of(runs, name, method) if "b1" in row]
            x, y = [r["calls"] for r in group], [max(r["b1"], r["b2"]) for r in group]
            if group:
                axis.scatter(x, y, 28, colour, marker=marker, alpha=0.8, linewidths=0, label=label)
        calls, *bias = published(name)["nf-skt-tpcn", 10, "adaptive"]
        axis.scatter(calls * 10 * dim, max(bias), 60, "k", marker="*", label="NF-SKT, as published")
        axis.axhline(0.01, color="grey", linestyle=":", zorder=0)
        axis.set(xscale="log", yscale="log", title=f"{name}, d = {dim}", xlabel="model calls")
    axes[0].set_ylabel("squared bias (low is below the line)")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _bias_against_size(runs: list[Row]) -> Any:
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    sizes = [2, 4, 6, 8, 10]
    for method in ("skt-tpcn", "smc-tpcn", "skt-tpcn+", "smc-tpcn+"):
        groups = [seeds_of(runs, "gravity", method, size=size, steps="fixed") for size in sizes]
        style = {
            "color": "#1f5fa8" if "skt" in method else "#d1495b",
            "linestyle": "-" if "+" in method else "--",
        }
        label = method[:3].upper() + (", regularized" if "+" in method else ", as printed")
        for axis, key in zip(axes, ("b1", "variance_ratio"), strict=True):
            axis.plot(
                sizes, [typical(g, key, np.mean) for g in groups], marker="o", label=label, **style
            )
    axes[0].set(yscale="log", ylabel="b1²", xlabel="particles per parameter")
    axes[1].set(ylabel="variance ratio", xlabel="particles per parameter", ylim=(0, 1.05))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _pictures(runs: list[Row], references: list[Row], name: str) -> dict[str, Row]:
    """The reference's picture first, then each method's, by label."""
    found = rows.select([*references, *runs], problem=name)
    by_method = {
        row.get("method", "reference"): row["picture"] for row in found if "picture" in row
    }
    return {m: by_method[m] for m in ("reference", "default", "emulator", "eki") if m in by_method}


def _off_the_grid(points: Array) -> Array:
    """The reference's scale parameters lie on nodes, which would beat against the bins."""
    cells = [np.median(np.diff(np.unique(column))) for column in points.T]
    return points + np.random.default_rng(0).uniform(-0.5, 0.5, points.shape) * cells


def _corner(pictures: dict[str, Row], name: str) -> Any:
    prior = PROBLEMS[name]().prior
    figure: Any = pyplot.figure(figsize=(7, 7))
    labels = [
        f"log {n}" if low >= 0 else n
        for n, low in zip(prior.names[:4], prior.bounds[:, 0], strict=False)
    ]
    samples = {m: np.array(picture["corner"]) for m, picture in pictures.items() if m != "eki"}
    limits = np.quantile(np.concatenate(list(samples.values())), [0.001, 0.999], axis=0).T
    limits += np.ptp(limits, axis=1, keepdims=True) * [-0.12, 0.12]
    samples["reference"] = _off_the_grid(samples["reference"])
    handles = []
    for method, points in samples.items():
        label, colour = _STYLES.get(method, ("reference", "#777777"))[:2]
        corner.corner(
            points,
            fig=figure,
            labels=labels,
            color=colour,
            range=limits.tolist(),
            bins=18,
            levels=(0.68, 0.95),
            smooth=0.8,
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,
            fill_contours=method == "reference",
            max_n_ticks=3,
            hist_kwargs={"density": True},
        )
        handles.append(Line2D([], [], color=colour, label=label))
    for axis in figure.axes[::5]:  # the diagonal
        axis.set_ylim(0, 1.1 * max(patch.get_xy()[:, 1].max() for patch in axis.patches))
    figure.legend(handles=handles, title=name, loc="upper right", frameon=False)
    return figure


def _fields(pictures: dict[str, dict[str, Row]]) -> Any:
    figure, grid = pyplot.subplots(3, 4, figsize=(10, 7), sharey="row", layout="constrained")
    for axes, (name, found) in zip(grid, pictures.items(), strict=True):
        for axis, (method, picture) in zip(axes, found.items(), strict=False):
            mean, std, truth = (
                np.array(picture["mean"]),
                np.array(picture["std"]),
                found["reference"]["mean"],
            )
            axis.set_title(f"{name}: {method}")
            if mean.ndim == 2:
                image = axis.imshow(
                    mean,
                    vmin=np.min(truth),
                    vmax=np.max(truth),
                    origin="lower",
                    extent=(0, 1, 0, 1),
                )
            else:
                x = np.linspace(0, 1, len(mean))
                axis.fill_between(
                    x, mean - 2 * std, mean + 2 * std, color="#1f5fa8", alpha=0.3, lw=0
                )
                axis.plot(x, mean, "#1f5fa8", x, truth, "k:")
        if axes[0].images:
            figure.colorbar(image, ax=axes, shrink=0.8)
    return figure


def draw_all(results: Path, out: Path) -> None:
    runs, references = (rows.read(results / f"{name}.jsonl") for name in ("runs", "references"))
    figures = {"bias-calls": _bias_against_calls(runs), "bias-size": _bias_against_size(runs)}
    pictures = {name: _pictures(runs, references, name) for name in MAIN}
    if all("reference" in found for found in pictures.values()):
        figures |= {f"corner-{name}": _corner(found, name) for name, found in pictures.items()}
        figures["fields"] = _fields(pictures)
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.png", dpi=100)
        pyplot.close(figure)

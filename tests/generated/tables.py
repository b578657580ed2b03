"""One table of numbers, written as programs and people write them."""

import json

import numpy as np

import sktorch
from generated.case import Case, log_likelihood, pick

DIALECTS = [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), (" ", "."), ("   ", ".")]
BANNERS = ["", "", "Solver 2.1, build 7\n", "# a comment\n\n", "Run 7 of 12\nGrid: 40 by 40\n"]
FOOTERS = ["", "", "Done in 3 s\n", "\nSource: our own gauge\n", "# end\n"]


def _table(rng, gaps):
    """The text, the column ``level``, and what the text holds."""
    n, (mark, decimal) = rng.integers(3, 9), pick(rng, *DIALECTS)
    form, spaced = pick(rng, "{:.2f}", "{:.6e}", "{:.4f}", "{:.0f}"), not mark.strip(" ")
    values = rng.uniform(-90, 900, (n, 2))
    cells = [[form.format(value).replace(".", decimal) for value in row] for row in values]
    level = np.array([float(row[0].replace(",", ".")) for row in cells])
    first = pick(rng, "{}", "{}", "W{}", "2020-01-0{}", "{}" if spaced else "2020-01-0{} 00:00")
    wide, extras = (
        rng.integers(2),
        {
            name
            for name in ("units", "total", "comment", "quoted", "names", "note")
            if rng.random() < 0.2
        },
    )
    extras -= {"note"} if spaced else set()
    extras -= {"units", "total", "note"} if "names" in extras else set()
    extras -= {"units", "total"} if first == "W{}" and not gaps else set()
    rows = [[first.format(k + 2), *row[: 1 + wide]] for k, row in enumerate(cells)]
    for k in np.flatnonzero(rng.random(n) < 0.2 * gaps)[: n - 1]:
        rows[k][1], level[k] = pick(rng, "NA", "NaN" if spaced or "names" in extras else ""), np.nan
    header = ["time", pick(rng, "level", "Level", "level (m)"), "flow"][: 2 + wide]
    if "note" in extras:
        header, rows = [*header, "note"], [[*row, pick(rng, "", "", "peak")] for row in rows]
    if "names" in extras:
        rows = [[f'"{k + 1}"', *row] for k, row in enumerate(rows)]
    if "units" in extras:
        rows.insert(0, ["-" if first == "W{}" else "s", "m", "m3/s", ""][: len(header)])
    if "total" in extras:
        total = form.format(np.nansum(level)).replace(".", decimal)
        rows.append([pick(rng, "total", "Total", "Sum"), total, total][: 2 + wide])
    quote = '"{}"'.format if "quoted" in extras and "names" not in extras else str
    lines = [mark.join(map(quote, row)) for row in (header, *rows)]
    if "comment" in extras:
        lines.insert(rng.integers(2, len(lines)), pick(rng, "# checked", "#" + lines[-2]))
    text = pick(rng, *BANNERS) + "\n".join(lines) + "\n" + pick(rng, *FOOTERS)
    return text, level, extras


def _saved(rng, path, text):
    encoding, end = pick(rng, "utf-8", "utf-8-sig", "utf-16"), pick(rng, "\n", "\n", "\r\n")
    path.write_bytes(text.replace("\n", end).encode(encoding))
    return str(path)


def _printed(rng):
    """Numbers without a header."""
    values = rng.uniform(-9, 90, 2 * rng.integers(2, 12)).round(2)
    numbers, pairs = values.tolist(), values.reshape(-1, 2)
    text = pick(
        rng,
        str(numbers),
        str(values),
        str(pairs),
        repr(values),
        str(tuple(numbers)),
        str(list(values)),
        f"y = {numbers}",
        json.dumps({"y": numbers}, indent=pick(rng, None, 2)),
        "[1] " + " ".join(map(str, numbers)),
        "\n".join(map(str, numbers)),
        "\n".join(map(str, numbers)) + f"\ntotal {values.sum():.2f}",
        "\n".join(f"{a} {b}" for a, b in pairs),
        "\n".join(f"{a},{b}," for a, b in pairs),
        "\n".join(f"h{k} = {value}" for k, value in enumerate(numbers)),
        "\n".join(f"y[{k}] {value}" for k, value in enumerate(numbers)),
    )
    return pick(rng, *BANNERS) + text + "\n" + pick(rng, *FOOTERS), values


def output(rng, folder):
    options, doubtful = {}, False
    if rng.random() < 0.4:
        text, truth = _printed(rng)
        doubtful = "{" in text or "Grid" in text
    else:
        text, truth, extras = _table(rng, False)
        by_place = rng.random() < 0.3 and not extras & {"names", "note"}
        options["columns"] = [1] if by_place else ["level"]
        doubtful = by_place and ("W" in text or ":00" in text or ("." not in text))
    log = pick(rng, "", "", "", "step {} ok\n", "iteration {}\n")
    text = "".join(log.format(k + 1) for k in range(len(truth))) + text
    model = sktorch.CommandModel(["cat", _saved(rng, folder / "out", text)], **options)
    if rng.random() < 0.3:
        return Case(f"{options}\n{text}", lambda: model([0.0]), truth, True)

    def misfit():
        likelihood = sktorch.Likelihood(model, truth, noise_std=(2 * np.pi) ** -0.5)
        return log_likelihood(likelihood)

    return Case(f"{options}, {len(truth)} data\n{text}", misfit, 0.0, doubtful)


PROJECT = """
[parameters]
a = { prior = "normal", mean = 0, std = 1 }
[model]
command = ["true"]
[data]
file = "data"
column = "level"
noise_std = 1
"""


def data_file(rng, folder):
    text, truth, _ = _table(rng, True)
    _saved(rng, folder / "data", text)
    (folder / "project.toml").write_text(PROJECT + pick(rng, "", 'labels = "time"'))

    def read():
        from sktorch._interfaces.cli.project import read_project

        return read_project(folder / "project.toml").likelihood._data

    return Case(text, read, truth)


def template(rng, folder):
    own = ["{{1, {2, 3}}}", "{{a, {b, c}}}", "{{1, 2}, {3, 4}}", "{a}", "${HOME}", "}} {{", "%s"]
    parts = [pick(rng, "{{x0}}", "{{ x0 }}", "{{{x0}}}", *own) for _ in range(4)]
    (folder / "template").write_text(text := "\n".join(parts))
    seen = []

    def read():
        sktorch.CommandModel(
            ["cat", "in"],
            input="in",
            template=folder / "template",
            reader=lambda path: seen.append(path.read_text()) or [0.0],
        )([1.5])
        return seen[0]

    return Case(text, read, text.replace("{{x0}}", "1.5").replace("{{ x0 }}", "1.5"))

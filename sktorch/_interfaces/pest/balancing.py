"""What PEST++'s ways to weigh the data mean for a likelihood.

A group that is given less weight than its noise warrants is one in which the model is trusted less.
So the difference counts as a discrepancy, independent from datum to datum, and is added to the
noise. No weight can make a datum more precise than its stated noise.
"""

import re
from dataclasses import replace

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.control import Control
from sktorch._interfaces.pest.files import as_number, existing, lines_of, listed
from sktorch._interfaces.pest.matrices import MAX_BYTES, read_matrix
from sktorch._interfaces.pest.observations import Observations, sides_of
from sktorch._interfaces.pest.series import arranged
from sktorch._types import Array

_NOTICEABLE = 1.2  # a factor on a standard deviation
_FEWEST_MEMBERS = 5


def balanced(control: Control) -> tuple[Observations, list[str]]:
    """The observations with the noise that the options and the weights imply, and notes of that."""
    observations = control.observations
    notes = []
    shared = np.ones(len(observations.names))
    if control.options.text("ies_obs_en"):
        observations, shared, note = _from_ensemble(control)
        notes.append(note)
    if control.options.text("ies_phi_factor_file"):
        factors = _by_shares(control, observations)
        cause = "The shares in ies_phi_factor_file count as a discrepancy, which makes each tag's "
        cause += "expected part of phi its share"
    else:
        factors = _by_weights(observations)
        cause = (
            "The weights balance the groups, and where 1 / weight exceeds the stated noise, the "
        )
        cause += "excess counts as a discrepancy"
    raised = dict(zip(observations.groups[factors > 1].tolist(), factors[factors > 1], strict=True))
    if raised:
        each = listed([f"{factor:.3g} in {group}" for group, factor in raised.items()])
        notes.append(f"{cause}. It multiplies the standard deviations by {each}.")
    elif control.options.text("ies_phi_factor_file"):
        notes.append("The shares in ies_phi_factor_file are about those of the data themselves.")
    return replace(observations, inflation=np.maximum(factors, shared)), notes


def _is_measured(observations: Observations) -> Array:
    return (observations.weights > 0) & (np.arange(len(observations.names)) < observations.count)


def _by_weights(observations: Observations) -> Array:
    """Factors on the stated noise. Weights that are all alike, or all 1 / sd, say nothing more."""
    factors = np.ones(len(observations.names))
    own = _is_measured(observations)
    labels = np.unique(observations.groups[own], return_inverse=True)[1]
    products = observations.weights[own] * observations.std[own]
    by_group = np.sqrt(np.bincount(labels, products**2) / np.bincount(labels))
    if (
        own.any()
        and np.ptp(observations.weights[own])
        and by_group.max() > _NOTICEABLE * by_group.min()
    ):
        factors[own] = np.where(by_group * _NOTICEABLE < 1, 1 / by_group, 1)[labels]
    return np.where(np.isnan(observations.stated), 1, factors)


def _by_shares(control: Control, observations: Observations) -> Array:
    """Factors on the noise. A tag takes in every weighted group whose name holds it."""
    line = control.options.lines["ies_phi_factor_file"]
    if control.options.is_on("ies_phi_factors_by_real"):
        raise ArgumentError(
            f"{line.where}: ies_phi_factors_by_real gives each member other weights, which no one "
            "likelihood can do. Give one share for each tag."
        )
    own = _is_measured(observations)
    per_datum = np.full(len(own), np.nan)  # its tag's share, over the tag's number of data
    is_tagged = np.zeros(len(own), bool)
    for where, tag, share in _shares(control):
        inside = own & (np.char.find(observations.groups, tag) >= 0)
        if (twice := inside & is_tagged).any():
            raise ArgumentError(f"{where}: the group {observations.groups[twice][0]} has two tags.")
        is_tagged |= inside
        if share > 0 and inside.any():  # any other share leaves the weights as they are
            per_datum[inside] = share / inside.sum()
    if not is_tagged.any():
        raise ArgumentError(f"{line.where}: no tag of {line.text} is in a weighted group's name.")
    factors = np.sqrt(np.fmax.reduce(per_datum) / per_datum)
    return np.where(factors > _NOTICEABLE**0.5, factors, 1)


def _shares(control: Control) -> list[tuple[str, str, float]]:
    """Of each line of the file: where it is, its tag and its share."""
    line = control.options.lines["ies_phi_factor_file"]
    path = existing(control.path.parent, line.text, f"{line.where}, ies_phi_factor_file")
    control.files[line.text] = path
    found: list[tuple[str, str, float]] = []
    rows = [(k, text.partition("#")[0].strip(" \t,;")) for k, text in enumerate(lines_of(path), 1)]
    for place, (number, text) in enumerate(row for row in rows if row[1]):
        words = [word.strip("\"'") for word in re.split(r"[\s,;]+", text.lower())]
        share = as_number(words[-1])
        if len(words) == 2 and np.isfinite(share):
            found.append((f"{path.name}, line {number}", words[0], share))
        elif place or np.char.startswith(control.observations.groups, words[0]).any():
            # Only a first line that names no group is taken for a header.
            raise ArgumentError(
                f"{path.name}, line {number}: expected a tag and its share, got {text[:60]!r}."
            )
    return found


def _from_ensemble(control: Control) -> tuple[Observations, Array, str]:
    """With the members' spread as the noise, factors for a series' shared errors, and a note."""
    observations = control.observations
    line = control.options.lines["ies_obs_en"]
    path = existing(control.path.parent, line.text, f"{line.where}, ies_obs_en", MAX_BYTES)
    control.files[line.text] = path
    matrix = read_matrix(path, transposed_csv=not control.options.is_on("ies_csv_by_reals", True))
    own = np.flatnonzero(_is_measured(observations) & (sides_of(observations.groups) == 0))
    places = {name: k for k, name in enumerate(matrix.columns)}
    if lacking := [name for name in observations.names[own].tolist() if name not in places]:
        raise ArgumentError(f"{path.name} lacks the weighted observations {listed(lacking)}.")
    members = matrix.dense(np.array([places[name] for name in observations.names[own]], int))
    members = members[[name.lower() != "base" for name in matrix.rows]]
    if len(members) < _FEWEST_MEMBERS or not np.isfinite(members).all():
        raise ArgumentError(
            f"{path.name} must have at least {_FEWEST_MEMBERS} members besides base, with a number "
            f"for every weighted observation, to show the noise; it has {len(members)}."
        )
    spread = members.std(axis=0, ddof=1)
    varies = spread > 1e-12 * np.abs(members[0])
    stated = observations.stated.copy()
    stated[own[varies]] = spread[varies]
    scores = np.zeros((len(members), len(stated)))
    scores[:, own[varies]] = (members - members.mean(axis=0))[:, varies] / spread[varies]
    factors = _shared_errors(observations, scores)
    note = f"The noise of {varies.sum():,} observations is their spread in {path.name}."
    if factors.max() > 1:
        note += (
            " Its errors are correlated along a series, so their standard deviations are "
            f"multiplied by up to {factors.max():.3g}, which gives its mean the right error."
        )
    return replace(observations, stated=stated), factors, note


def _shared_errors(observations: Observations, scores: Array) -> Array:
    """Each observation's factor, from standardized members (n, size) that are 0 where not noisy."""
    factors = np.ones(scores.shape[1])
    by_chance = 1 + 4 * np.sqrt(2 / (len(scores) - 1))
    for group in arranged(observations):
        for label in np.unique(group.series[scores[:, group.columns].any(axis=0)]):
            own = group.columns[group.series == label]
            ratio = scores[:, own].sum(axis=1).var(ddof=1) / scores[:, own].any(axis=0).sum()
            factors[own] = np.sqrt(ratio) if ratio > by_chance else 1
    return factors

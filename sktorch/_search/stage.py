"""Climb from many starts at once, in waves, until a wave finds no new mass.

The first wave starts where the caller says. Each later one is larger, and starts from the best of
some fresh draws of the prior. The more local maxima the slopes suggest, the more draws must have
been screened before the search may end. Last, the best mode is tested for label switching.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.ensemble import MAX_FLOATS, Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._heartbeat import heartbeat
from sktorch._numerics.topography import RELEVANT, is_apart, is_plateau
from sktorch._search import sparsity, starts, swaps, waves
from sktorch._search.ascent import FIRST_NUDGE, Ascent, Objective, offsets, with_widths
from sktorch._search.phases import Caller, Search, Searched
from sktorch._types import Array, Rng

_FIRST_DRAWS = 64
_MAX_DRAWS = 4096  # in one round; ranking them costs their square
_MAX_WAVES = 5
_ROUGH = 10.0  # a curved ridge is monotonic, and gives about 1
_MAX_MODES = 24
_KEPT = 256  # modes and calls, handed back


def begin(
    setup: Setup,
    caller: Caller,
    points: Array,
    spread: Array,
    n_draws: int,
    known: Ensemble | None = None,
) -> Search[Caller]:
    """Without ``points`` to start from, it only tests ``known`` for label switching."""
    inert = np.zeros(setup.problem.space.dim, bool)
    search = Search(caller, points, spread, n_draws, known, inert, "screening", setup.search)
    if search.owed:
        return search
    return _launched(setup, search) if len(points) else replace(search, step="swapping")


def _launched(setup: Setup, search: Search[Caller]) -> Search[Caller]:
    """With an ascent from each start, as far as memory allows."""
    affordable = max(int(MAX_FLOATS / setup.calls_per_step / setup.problem.model.width), 1)
    around = offsets(setup.problem, search.inert, search.changes)
    new = [Ascent.starting(point, around) for point in search.starts[:affordable]]
    return replace(
        search,
        step="climbing",
        ascents=search.ascents + new,
        starts=search.starts[:0],
        started=search.started + len(new),
    )


def _climbing(search: Search[Any]) -> list[Ascent]:
    """The ascents that have not ended."""
    return [ascent for ascent in search.ascents if len(ascent.trials)]


def propose(
    setup: Setup, state: State[Search[Caller]], rng: Rng
) -> State[Search[Caller] | Searched[Caller]]:
    """The batch of the present step."""
    search = state.phase
    dim = setup.problem.space.dim
    match search.step:
        case "screening":
            around = _around(setup, search)
            n = -(-min(search.owed, _MAX_DRAWS) // len(around))
            points = (setup.problem.space.draw(n, state.frame, rng)[:, None] + around).reshape(
                -1, dim
            )
        case "climbing":
            points = np.vstack([ascent.trials for ascent in _climbing(search)])
        case "swapping":
            points = swaps.plausible(setup.problem.space, state.frame, *_best(search)[:2], rng)[1]
            if not len(points):
                return _concluding(state)
        case "measuring":
            both_ways = np.vstack([np.eye(dim), -np.eye(dim)])
            points = np.vstack([ascent.peak.colour(both_ways) for ascent in search.ascents])
        case "drawing":
            points = waves.mixture(search.ascents).flattened().draw(search.n_draws, rng)
    return setup.proposing(state, points)


def absorb(
    setup: Setup, state: State[Search[Caller]], calls: Ensemble, rng: Rng
) -> State[Search[Caller] | Searched[Caller]]:
    """Take in that batch, and choose the next step."""
    search = state.phase
    match search.step:
        case "screening":
            return _screened(setup, state, calls)
        case "climbing":
            search = _remembering(_climbed(setup, state, calls), calls)
            if _climbing(search):
                return state.entering(search)
            if search.swaps is not None or (search.waves == _MAX_WAVES and not search.ascents):
                return _concluding(state.entering(search))
            return state.entering(_after_wave(search))
        case "swapping":
            return _swapped(setup, state, calls, rng)
        case "measuring":
            log_densities = calls.log_density(1).reshape(len(search.ascents), 2, -1)
            ascents = [
                with_widths(*pair) for pair in zip(search.ascents, log_densities, strict=True)
            ]
            return state.entering(replace(search, ascents=ascents, step="drawing"))
        case "drawing":
            return _ended(state, calls)


def _best(search: Search[Any]) -> tuple[Array, Array, float]:
    """The place, widths and log-likelihood of the mode that is tested for label switching."""
    calls = search.calls or search.known
    assert calls is not None
    best = calls[np.argsort(-calls.log_density(1))[:1]]
    modes = waves.relevant(search.ascents)
    widths = modes[0].peak.widths if modes else calls.points.std(axis=0)
    return best.points[0], widths, best.log_likelihood[0]


def _swapped(
    setup: Setup, state: State[Search[Caller]], calls: Ensemble, rng: Rng
) -> State[Search[Caller] | Searched[Caller]]:
    """Climb from every labelling, if some exchange of components fits as well."""
    search = state.phase
    space = setup.problem.space
    point, widths, fit = _best(search)
    orders = swaps.plausible(space, state.frame, point, widths, rng)[0]
    orders = orders[calls.log_likelihood > fit - RELEVANT]
    if not len(orders):
        return _concluding(state)
    images = swaps.orbit(space, state.frame, point, orders, _MAX_MODES, rng)
    names = [space.names[k] for k in np.flatnonzero(orders[0] != np.sort(orders[0]))]
    state = state.noting(
        f"The fit is as good with values exchanged among {', '.join(names)}, so the posterior has "
        "a mode for each labelling. Ordering them with Prior(constraint=...) would save calls."
    )
    return state.entering(_launched(setup, replace(search, starts=images, swaps=orders)))


def _concluding(state: State[Search[Caller]]) -> State[Search[Caller] | Searched[Caller]]:
    """Keep the modes that hold mass. They are measured, unless the caller knows them all."""
    modes = waves.relevant(state.phase.ascents)[:_MAX_MODES]
    state = state.entering(replace(state.phase, ascents=modes, step="measuring"))
    return _ended(state, None) if all(_is_known(state.phase, a) for a in modes) else state


def _ended(state: State[Search[Caller]], draws: Ensemble | None) -> State[Searched[Caller]]:
    """The event, with the ``draws`` of the modes if any were called."""
    search = state.phase
    tally = replace(state.tally, ascents=state.tally.ascents + search.started)
    state = replace(state, tally=tally).recording(modes=len(search.ascents))
    found = search.ascents
    if not found:
        return state.entering(Searched(search.caller, None, -np.inf, search.calls, None))
    modes = waves.mixture(found)
    # Good and Turing: the mass of the modes that were found once estimates that of those missed.
    unseen = modes.weights @ [ascent.hits == 1 for ascent in found] > 0.5 and len(found) > 2
    crowded = len(found) == _MAX_MODES
    swapped = search.swaps is not None
    endless = bool((search.roughness > _ROUGH and (unseen or crowded)) or (crowded and swapped))
    return state.entering(
        Searched(
            search.caller, modes, waves.log_mass(found), search.calls, draws, endless, search.swaps
        )
    )


def _is_known(search: Search[Any], ascent: Ascent) -> bool:
    """Whether it lies among the caller's samples, and not far above them."""
    known = search.known
    point = ascent.peak.mean
    if known is None or ascent.log_density > known.log_density(1).max() + len(point):
        return False
    return not is_apart(point[None], known.points)[0]


def _on_plateau(search: Search[Any], ascent: Ascent) -> bool:
    """Samples know the widths better, since Gauss-Newton leaves out part of the curvature."""
    widths = ascent.peak.widths
    if search.known and _is_known(search, ascent):
        widths = search.known.points.std(axis=0)
    return is_plateau(widths * ~search.inert)


def _after_wave(search: Search[Caller]) -> Search[Caller]:
    """The one rule for when to stop."""
    modes = waves.relevant(search.ascents)
    log_mass = waves.log_mass(modes)
    if search.waves:
        settled = log_mass < search.log_mass + np.log(2)
    else:  # a mode that ignores a parameter is a plateau, on which ascents agree for no reason
        settled = any(a.hits > 1 for a in modes) and all(
            (a.hits > 1 or _is_known(search, a)) and not _on_plateau(search, a) for a in modes
        )
    modes = [a for a in search.ascents if not _on_plateau(search, a)]
    if not search.waves and len(modes) < 2:  # one narrow feature is steep too
        search = replace(search, roughness=0.0)
    is_rough = search.roughness > _ROUGH
    if (
        settled and not (is_rough and search.screened < 3 * _MAX_DRAWS)
    ) or search.waves == _MAX_WAVES:
        return replace(search, step="swapping")
    owed = _MAX_DRAWS if is_rough and search.waves else _FIRST_DRAWS * 2**search.waves
    return replace(search, step="screening", owed=owed, waves=search.waves + 1, log_mass=log_mass)


def _around(setup: Setup, search: Search[Any]) -> Array:
    """On a rough likelihood, a draw's density says less than what one step from it reaches."""
    around = FIRST_NUDGE * offsets(setup.problem, search.inert)
    return around if search.roughness > _ROUGH and setup.problem.data is not None else around[:1]


def _screened(setup: Setup, state: State[Search[Caller]], calls: Ensemble) -> State[Search[Caller]]:
    """Add the most promising draws to the starts, and launch a wave once enough are screened."""
    search = state.phase
    around = _around(setup, state.phase)
    new = starts.promising(setup.problem, calls, around, int(np.ceil(np.sqrt(len(calls)) / 2.5)))
    if len(around) > 1:  # a few steep starts have only raised the question
        groups = [calls[k : k + len(around)] for k in range(0, len(calls), len(around))]
        roughness = np.median(starts.roughness(setup.problem, groups, search.spread))
        search = replace(search, roughness=float(roughness))
    search = replace(
        _remembering(search, calls),
        starts=np.vstack([search.starts, new]),
        screened=search.screened + len(calls),
        owed=max(search.owed - len(calls), 0),
    )
    if not search.owed:
        search = (
            _launched(setup, search) if len(search.starts) else replace(search, owed=_FIRST_DRAWS)
        )
    tally = replace(state.tally, drawn=state.tally.drawn + len(calls) // len(around))
    return replace(state, tally=tally).entering(search)


def _remembering(search: Search[Caller], calls: Ensemble) -> Search[Caller]:
    """With the best calls so far, and the latest that failed."""
    calls = Ensemble.concatenate([calls, search.calls]) if search.calls else calls
    n = int(min(_KEPT, MAX_FLOATS / calls.outputs.shape[1]))
    failed = np.flatnonzero(~calls.alive)[: n // 2]
    best = np.argsort(-calls.log_density(1))[: min(n, calls.alive.sum())]
    return replace(search, calls=calls[np.r_[best, failed]])


def _climbed(setup: Setup, state: State[Search[Caller]], calls: Ensemble) -> Search[Caller]:
    """With every ascent advanced by its own calls."""
    search = state.phase
    problem = setup.problem
    climbing = _climbing(search)
    ascents = [a for a in search.ascents if not len(a.trials)]
    ends = np.cumsum([len(ascent.trials) for ascent in climbing])
    groups = [calls[rows] for rows in np.split(np.arange(len(calls)), ends[:-1])]
    if problem.data is not None and search.started == len(climbing) and not climbing[0].rounds:
        inert = _ignored(setup, groups)
        search = replace(search, changes=sparsity.pattern(problem, groups))
        groups = [group[np.r_[True, ~inert]] for group in groups]
        roughness = starts.roughness(problem, groups, search.spread).mean()
        search = replace(search, inert=inert, roughness=float(roughness))
    objective = Objective(problem, state.frame, search.inert, search.changes)
    for ascent, group in zip(climbing, groups, strict=True):
        heartbeat()
        ascents.append(objective.advanced(ascent, group))
    return replace(search, ascents=waves.pruned(ascents))


def _ignored(setup: Setup, groups: list[Ensemble]) -> Array:
    """The parameters that change the likelihood but no output: those of the noise."""
    groups = [group for group in groups if group.alive.all()]
    ignored = np.ones(setup.problem.space.dim, bool)
    felt = np.zeros(setup.problem.space.dim, bool)
    for group in groups:
        outputs = group.outputs[:, setup.problem.columns]
        ignored &= np.all(outputs[1:] == outputs[0], axis=1)
        felt |= group.log_likelihood[1:] != group.log_likelihood[0]
    return ignored & felt

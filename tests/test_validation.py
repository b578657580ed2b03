"""The emulator's decisions, on constructed validations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SIGMAS
from scipy import stats

from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics.chain import Chain
from sktorch._emulation import exact, feasibility, validation
from sktorch._emulation.calls import EXPLORE, TEST, Evaluations, Requests
from sktorch._emulation.phases import ExactChain
from sktorch._emulation.validation import Decision, Validation, decide


def spread(sd, n=48):
    """Log weights that are as normal as so few can be."""
    return sd * stats.norm.ppf((np.arange(n) + 0.5) / n)


GOOD = Validation(0, spread(0.1))


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize(
    "fault",
    [
        {"log_weights": spread(0.3)},
        {"log_weights": spread(0.1) - 9},
        {"log_weights": np.r_[spread(0.1, 44), [-np.inf] * 4]},
        {"log_weights": np.r_[spread(0.01, 47), 1.2]},
        {"tail_error": 0.13},
        {"failure_bound": 0.26},
        {"is_truncated": True},
    ],
    ids=["spread", "plateau", "failed calls", "one weight", "tail", "edge", "truncated"],
)
def test_each_check_withholds_the_tolerance_at_every_size(fault, is_linear):
    good = replace(GOOD, is_linear=is_linear)
    assert decide([good], 0.25) is Decision.ACCEPT
    assert decide([replace(good, **fault)], 0.25) is Decision.LEARN


def test_exact_samples_need_less_than_a_tolerance_does():
    rough = Validation(0, spread(0.4), tail_error=0.2)
    assert [decide([rough], goal) for goal in (0.0, 0.25)] == [Decision.ACCEPT, Decision.LEARN]


@pytest.mark.parametrize(
    ("sd", "n", "expected"),
    [(0.1, 12, "TEST"), (0.22, 12, "LEARN"), (0.1, 3, "LEARN"), (0.22, 24, "LEARN")],
)
def test_a_fit_is_kept_only_while_it_lacks_nothing_but_tests(sd, n, expected):
    assert decide([Validation(0, spread(sd, n))], 0.25) is Decision[expected]


def made(role, log_weights, points=None, log_shares=np.nan):
    n = len(log_weights)
    points, none = np.zeros((n, 2)) if points is None else points, np.zeros((n, 0))
    calls = Ensemble(points, points, np.zeros(n), np.asarray(log_weights), none, none)
    return Evaluations(calls, Requests.of(role, n, 0, 0.0, log_shares))


POPULATION = np.random.default_rng(0).standard_normal((500, 2))


def test_tests_add_up_over_rounds_whatever_their_place_in_a_batch():
    rounds = [
        made(TEST, spread(0.1, 12)),
        made(EXPLORE, [0.0], log_shares=-9),
        made(TEST, spread(0.1, 12)),
    ]
    decisions = [
        decide([Validation(0, *validation.weight_checks(rounds[:k], POPULATION))], 0.25)
        for k in (2, 3)
    ]
    assert decisions == [Decision.TEST, Decision.ACCEPT]


@pytest.mark.parametrize(("excess", "expected"), [(0.5, "ACCEPT"), (6.0, "LEARN")])
def test_one_call_in_a_tail_can_keep_the_emulator_learning(excess, expected):
    rounds = made(TEST, spread(0.1)), made(EXPLORE, [excess], np.array([[0, 3.5]]), np.log(2e-4))
    found = Validation(0, *validation.weight_checks(rounds, POPULATION))
    assert decide([found], 0.25) is Decision[expected]


@pytest.mark.parametrize(("last", "expected"), [(3.0, "LEARN"), (3.9, "STALL")])
def test_a_nonlinear_learner_stalls_after_five_rounds_without_a_gain(last, expected):
    history = [Validation(k, spread(sd)) for k, sd in enumerate([9, 4, 5, 4, 6, 4, last])]
    assert decide(history, 0.25) is Decision[expected]
    assert decide(history[:5], 0.25) is Decision.LEARN


@pytest.mark.parametrize(
    ("power", "calls", "is_full", "expected"),
    [
        (0, 900, False, "LEARN"),
        (0, 1100, False, "STALL"),
        (0.3, 1100, False, "LEARN"),
        (0.3, 900, True, "STALL"),
    ],
)
def test_the_linear_learner_stalls_once_doubling_the_calls_gains_nothing(
    power, calls, is_full, expected
):
    history = [
        Validation(0, spread(5), rmse=n**-power, is_linear=True, n_calls=n)
        for n in range(100, calls + 1, 100)
    ]
    assert decide(history, 0.25, is_full) is Decision[expected]


def test_a_few_unsure_draws_in_a_tail_truncate_it():
    in_tail = POPULATION[:, 0] > 2.2
    assert validation.is_truncated(POPULATION, np.where(in_tail, 2.0, 0.1))
    assert not validation.is_truncated(POPULATION, np.where(in_tail, 0.9, 0.1))
    assert not validation.is_truncated(POPULATION, np.full(500, 2.0))


def test_draws_beyond_every_good_call_are_taken_to_fail():
    log_feasible = np.log(np.r_[np.ones(96), np.full(4, 0.75)])
    assert feasibility.failure_bound(log_feasible, np.log(0.7)) == pytest.approx(0.1)
    assert feasibility.failure_bound(log_feasible, np.log(0.8)) == pytest.approx(0.2)


def test_bias_bound_covers_the_shift_of_a_tilted_gaussian():
    draws = np.random.default_rng(0).standard_normal((2000, 32))
    covered = np.mean([Validation(0, 0.2 * row).bias_bound >= 0.2 for row in draws])
    assert covered > 0.95 - SIGMAS * np.sqrt(0.05 * 0.95 / 2000)


@given(st.floats(0, 3), st.floats(-5, 5))
def test_the_bound_does_not_depend_on_the_weights_scale(sd, offset):
    bounds = [Validation(0, spread(sd) + shift).bias_bound for shift in (0, offset)]
    assert bounds[1] == pytest.approx(bounds[0], abs=1e-9) and bounds[0] >= 0.9 * sd


def test_expected_acceptance_for_lognormal_weights():
    log_weights = np.random.default_rng(0).standard_normal(100_000)
    assert validation.robust_sd(log_weights) == pytest.approx(1, abs=0.02)
    expected = 2 * stats.norm.cdf(-(0.5**0.5))
    assert validation.expected_acceptance(log_weights) == pytest.approx(expected, abs=0.01)


def test_a_few_huge_weights_are_poor_and_a_heavy_tail_of_tiny_errors_is_not():
    tail = stats.genpareto(1.0).ppf((np.arange(800) + 0.5) / 800)
    assert [exact.are_poor(np.log1p(scale * tail)) for scale in (1e-6, 0.01)] == [False, True]


@pytest.mark.parametrize(
    ("steps", "acceptance", "stuck", "is_failing"),
    [(2, 0.05, 0, False), (4, 0.05, 0, True), (40, 0.6, 2, False), (40, 0.6, 9, True)],
)
def test_a_chain_is_given_up_if_it_hardly_moves(steps, acceptance, stuck, is_failing):
    chain = Chain(np.where(np.arange(100) < stuck, 0, steps), steps=steps)
    assert exact.is_failing(ExactChain(None, chain, acceptance=acceptance)) == is_failing


@pytest.mark.parametrize(
    ("error", "fall", "n", "is_slow"),
    [
        (1e5, 1, 3, False),
        (1e5, 1, 4, True),
        (1e5, 3, 4, False),
        (50, 1, 6, False),
        (50, 1, 16, True),
    ],
    ids=["too soon", "stuck", "gaining", "nearly there", "never there"],
)
def test_the_rounds_that_learning_needs_follow_from_its_pace(error, fall, n, is_slow):
    history = [Validation(k, spread(error), n_calls=40 * k, misfit=fall**-k) for k in range(n)]
    calls, rounds = validation.cost_to_settle(history)
    assert (rounds > 20) == is_slow and calls == pytest.approx(40 * rounds)

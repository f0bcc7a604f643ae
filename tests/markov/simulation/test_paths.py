"""The path simulator against the forward equations, for each source of numbers and each kind of rate."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from msestimate.core.state_graph import Graph
from msestimate.markov.simulation.cohort_paths import simulate_cohort
from msestimate.markov.simulation.paths import Process, TooManyTransitionsError, random_transitions
from msestimate.markov.simulation.quasi_random_paths import RateMixture

GRAPH = Graph.of([("H", "S"), ("S", "H"), ("H", "D"), ("S", "D")])
EDGES = np.array([0.0, 0.5, 2.0, 2.25, 4.0])
LENGTHS = np.diff(EDGES)
RATES = np.array([[0.5, 1.0, 0.05, 0.2], [0.0, 0.0, 0.0, 0.3], [4.0, 2.0, 0.1, 0.1], [0.2, 0.6, 0.1, 0.4]])
N = 2**16


def probabilities(rates, slopes=0 * RATES, state=0):
    """By piece and state, at the end of the piece."""

    def derivative(t, p, levels, rising):
        matrix = GRAPH.matrix(levels + rising * t)
        return p @ matrix - p * matrix.sum(axis=1)

    found = [np.eye(3)[state]]
    for length, *line in zip(LENGTHS, rates, slopes, strict=True):
        found.append(solve_ivp(derivative, (0, length), found[-1], args=line, rtol=1e-9, atol=1e-12).y[:, -1])
    return np.array(found[1:])


def assert_shares(states, exact):
    """Within four binomial standard errors."""
    seen = (states[..., None] == np.arange(3)).mean(axis=0)
    np.testing.assert_array_less(np.abs(seen - exact), 4 * np.sqrt(exact * (1 - exact) / len(states)) + 1e-9)


def test_linear_rates_choose_the_time_and_the_transition():
    slopes = (RATES[::-1, ::-1] - RATES) / LENGTHS[:, None]
    process = Process.of(GRAPH, np.array([0, 4]), LENGTHS, RATES, slopes=slopes, stopping=~GRAPH.live)
    zeros, last = np.zeros(N, dtype=np.int64), np.zeros(N, dtype=np.int64)
    for batch in random_transitions(process, EDGES[:-1], zeros, zeros, np.random.default_rng(1)):
        last[batch.path] = GRAPH.destination[batch.transition]
    assert_shares(last, probabilities(RATES, slopes)[-1])


def test_quasi_random_paths_follow_a_mixture_of_rates_and_starts():
    rates, start = np.stack([RATES, 2 * RATES], axis=2), np.eye(3, 2)
    mixture = RateMixture.of(GRAPH, start, ~GRAPH.live, LENGTHS, rates, np.array([0.0, 1.0]))
    events = mixture.events(np.arange(N))
    last = np.append(GRAPH.destination, np.arange(3))[events.codes[events.counts.cumsum() - 1] % 7]
    assert_shares(last, (probabilities(RATES)[-1] + probabilities(2 * RATES, state=1)[-1]) / 2)


def cohort(rates, people, most=10**7):
    """People who start in H and in S by turns. Only deaths are dated."""
    initial = np.full((people, 4), -1)
    initial[:, 0] = np.arange(people) % 2
    starts, stops = np.tile(EDGES[:-1], people), np.tile(EDGES[1:], people)
    dated, rng = np.tile(GRAPH.destination == 2, (4 * people, 1)), np.random.default_rng(1)
    return simulate_cohort(
        GRAPH, np.tile(rates, (people, 1)), starts, stops, initial.ravel(), dated, most, rng
    )


@pytest.mark.parametrize("speed", [1, 40], ids=["one batch", "several batches"])
def test_a_cohort_has_its_states_at_the_end_of_each_piece_and_its_dated_deaths(speed):
    rates = RATES * [speed, speed, 1, 1]
    ends, piece, time, entered = cohort(rates, N)
    ends = ends.reshape(N, 4)
    for state in (0, 1):
        assert_shares(ends[state::2], probabilities(rates, state=state))
    dead = np.flatnonzero(ends[:, -1] == 2)
    np.testing.assert_array_equal(piece, 4 * dead + (ends[dead] == 2).argmax(axis=1))
    assert ((EDGES[piece % 4] < time) & (time <= EDGES[piece % 4 + 1]) & (entered == 2)).all()


def test_too_many_transitions_are_refused():
    with pytest.raises(TooManyTransitionsError):
        cohort(RATES, 100, most=10)
    with pytest.raises(TooManyTransitionsError):
        cohort(RATES * [1e9, 1e9, 0, 0], 1)

"""The compiled forward pass against SciPy, and against 60-digit arithmetic where SciPy cannot be trusted."""

import mpmath
import numpy as np
import pytest

from msestimate.core.phases import phases_of
from msestimate.core.state_graph import Graph
from msestimate.markov.likelihood.forward_algorithm import EMPTY, Inputs, loglik_and_gradient
from msestimate.markov.likelihood.log_linear_rates import LinearPredictor
from msestimate.markov.likelihood.simd_layout import NO_JUMP, Pieces, lay_out_chains

import twins


def compiled(histories, rates):
    """The kernel's log-likelihood, and its gradient by log rate, for histories as the twin takes them."""
    graph = Graph.of([tuple(transition.split(" -> ")) for transition in rates])
    patterns, starts, rows = [np.ones(len(graph.states), dtype=bool)], [], []

    def pattern(flags):
        patterns.append(flags)
        return len(patterns) - 1

    for chain, (first, *steps) in enumerate(histories):
        before = np.isin(graph.states, first)
        starts.append(pattern(before))
        for length, allowed, kind in steps:
            after = np.isin(graph.states, allowed)
            may_change, jumps = kind in ("snapshot", "entry"), kind in ("entry", "jumped")
            last = after @ graph.adjacent.T if jumps else after
            visitable = (
                (before @ graph.reachable) & (last @ graph.reachable.T) if may_change else before & last
            )
            rows.append(
                (chain, length, may_change, pattern(visitable), 0 if jumps else NO_JUMP, pattern(after))
            )
            before = after
    chain, length, *codes = map(np.array, zip(*rows, strict=True))
    pieces = Pieces(
        chain, np.zeros((len(chain), 2), dtype=int), np.column_stack([length, 0 * length]), *codes
    )
    own, none, chains = np.arange(len(rates)), np.zeros((1, 0), dtype=int), np.arange(len(starts))
    constant = LinearPredictor(np.ones((1, 1)), none, none, np.array([0 * own, own, own]), own, len(own))
    patterns = np.array(patterns, dtype=float)
    layout, place = lay_out_chains(
        phases_of(graph, None), constant, patterns, np.array(starts), pieces, chains
    )
    inputs = Inputs(
        np.log(list(rates.values())), EMPTY, patterns, layout.packed_weights(place, 1.0 + 0 * chains)
    )
    return loglik_and_gradient(layout, inputs, False)[:2]


def states_of(rates):
    return sorted({state for transition in rates for state in transition.split(" -> ")})


def random_transitions(rng):
    n = rng.integers(2, 7)
    extra = [(a, b) for a in range(n - rng.integers(2)) for b in range(n) if a != b and rng.random() < 0.4]
    return [f"{a} -> {b}" for a, b in dict.fromkeys([*((a, a + 1) for a in range(n - 1)), *extra])]


def random_history(rng, transitions, n_steps, kinds, lengths):
    """A possible history, some of whose states are censored."""
    graph = Graph.of([tuple(transition.split(" -> ")) for transition in transitions])
    state = rng.choice(np.flatnonzero(graph.live))
    history = [[graph.states[state]]]
    while len(history) <= n_steps and graph.live[state]:
        kind = rng.choice(kinds)
        options = (
            graph.reachable[state] if kind in ("snapshot", "entry") else np.arange(len(graph.states)) == state
        )
        state = rng.choice(
            np.flatnonzero(options @ graph.adjacent if kind in ("entry", "jumped") else options)
        )
        allowed = [graph.states[state], *rng.choice(graph.states, rng.integers(2) * (n_steps > 1))]
        history.append((lengths(), allowed, kind))
    return history


@pytest.mark.parametrize("seed", range(20))
def test_random_graphs_and_histories_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    transitions = random_transitions(rng)
    rates = dict(zip(transitions, np.exp(rng.uniform(-3, 0, len(transitions))), strict=True))
    if seed % 4 == 0:
        rates = dict.fromkeys(
            transitions, 0.3
        )  # equal rates: the generator may have no basis of eigenvectors
    kinds = ["snapshot", "snapshot", "entry", "kept", "jumped"]
    histories = [
        random_history(rng, transitions, rng.integers(1, 5), kinds, lambda: rng.uniform(0.3, 3))
        for _ in range(70)
    ]
    value, gradient = compiled(histories, rates)
    expected_value, expected_gradient = twins.constant_loglik(histories, states_of(rates), rates)
    assert value == pytest.approx(expected_value, rel=1e-9)
    assert gradient == pytest.approx(expected_gradient, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("speed", [0.5, 3, 10.6, 10.7, 50, 85.3, 85.4, 1e4])
def test_a_cycle_with_complex_eigenvalues_agrees_on_both_sides_of_the_stiff_path(speed):
    rates = {"a -> b": speed, "b -> c": speed, "c -> a": speed, "c -> d": 0.01}
    assert np.iscomplex(np.linalg.eigvals(twins.generator(list("abcd"), rates))).any()
    histories = [
        [["a"], (3.0, ["b", "c"], "snapshot"), (0.001, ["c", "a"], "snapshot"), (3.0, [end], kind)]
        for end, kind in [("a", "snapshot"), ("d", "snapshot"), ("d", "entry")]
    ]
    value, gradient = compiled(histories, rates)
    expected_value, expected_gradient = twins.constant_loglik(histories, list("abcd"), rates)
    assert value == pytest.approx(expected_value, rel=1e-9)
    assert gradient == pytest.approx(expected_gradient, rel=1e-7, abs=1e-8)


def precise(history, rates, nudged=None):
    """One step's log-likelihood in high precision, perhaps with one log rate raised by 1e-25."""
    (first,), (length, (last,), kind) = history
    states = states_of(rates)
    q = mpmath.zeros(len(states))
    for transition, rate in rates.items():
        a, b = (states.index(name) for name in transition.split(" -> "))
        q[a, b] = mpmath.mpf(rate) * (1 + mpmath.mpf("1e-25") * (transition == nudged))
        q[a, a] -= q[a, b]
    stay = mpmath.diag([q[i, i] for i in range(len(states))])
    matrix = mpmath.expm((q if kind in ("snapshot", "entry") else stay) * length)
    matrix = matrix * (q - stay) if kind in ("entry", "jumped") else matrix
    return mpmath.log(matrix[states.index(first), states.index(last)])


@pytest.mark.parametrize("seed", range(40))
def test_rates_from_1e_minus_8_to_1e4_and_tiny_intervals_keep_their_relative_accuracy(seed):
    rng = np.random.default_rng(1000 + seed)
    transitions = random_transitions(rng)[:8]
    rates = dict(zip(transitions, 10.0 ** rng.choice([-8, -5, -2, 0, 2, 4], len(transitions)), strict=True))
    kinds = ["snapshot", "snapshot", "entry", "jumped"]
    history = random_history(rng, transitions, 1, kinds, lambda: rng.choice([1e-9, 1e-3, 1.0, 10.0]))
    with mpmath.workdps(120):
        expected = precise(history, rates)
        slopes = [
            float((precise(history, rates, transition) - expected) * mpmath.mpf("1e25"))
            for transition in transitions
        ]
    value, gradient = compiled([history], rates)
    assert value == pytest.approx(float(expected), rel=1e-9, abs=1e-9)
    assert gradient == pytest.approx(slopes, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("difference", [0, 1e-9, -1e-9])
def test_equal_rates_match_the_closed_form(difference):
    rates = {"1 -> 2": 0.2, "2 -> 3": 0.2 + difference}
    value, gradient = compiled([[["1"], (2.0, ["2"], "snapshot")]], rates)
    assert np.exp(value) == pytest.approx(0.268128, abs=5e-7)
    assert np.exp(value) * gradient / 0.2 == pytest.approx([1.072512, -0.268128], abs=5e-7)


def test_a_probability_far_below_the_smallest_float_keeps_its_logarithm():
    value, gradient = compiled([[["a"], (10.0, ["a"], "snapshot")]], {"a -> b": 1e4, "b -> c": 1e-3})
    assert value == pytest.approx(-1e5, rel=1e-12)
    assert gradient == pytest.approx([-1e5, 0], rel=1e-9, abs=1e-9)


def test_an_impossible_history_has_no_likelihood():
    assert compiled([[["b"], (1.0, ["a"], "snapshot")]], {"a -> b": 0.1, "b -> c": 0.1})[0] == -np.inf

"""A panel's true states under a fit."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

from msestimate.core.arrays import Floats, closes_run, expand, latest, opens_run
from msestimate.core.errors import DataError, ModelError
from msestimate.markov.likelihood.simd_layout import NO_JUMP
from msestimate.markov.likelihood.viterbi import decode
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.single_source import used_rows
from msestimate.observations.panel.panel import Panel


def true_states(design: Design, coefficients: Floats, panel: Panel) -> pd.DataFrame:
    if not isinstance(panel, Panel):
        raise ModelError("Only a Panel has histories to decode. Pass one.")
    likelihood = Likelihood.under(design, panel).refined(coefficients)[0]
    segments, mesh, phases = likelihood.segments, likelihood.mesh, design.structure.phases
    assert segments is not None
    assert mesh is not None
    if mesh.mixture is not None:
        raise ModelError(
            "`decode` cannot follow a duration that began between two visits. Use `phases` in its place."
        )
    patterns = likelihood.patterns(coefficients)
    steps = _span_matrices(likelihood, coefficients, patterns)
    starts = np.zeros(len(segments.length), dtype=np.int64)
    starts[segments.opens_chain] = mesh.layout.start.ravel()[mesh.place]

    # Each stretch of follow-up gets a row for its start, before those of its spans.
    source, opens_stretch = used_rows(design.structure, panel._matched(phases.visible.states))
    span, position = expand(1 + opens_stretch)
    opens = opens_stretch[span] & (position == 0)
    weights = steps[span]
    weights[opens] = patterns[starts[np.roll(segments.closes_span, 1)][opens_stretch], None]
    smoothed, path = decode(weights, opens)

    def by_row(field: str) -> Floats:
        return np.where(opens, getattr(source.origins, field)[span], getattr(source.arrivals, field)[span])

    lost = np.isnan(smoothed).any(axis=1)
    if lost.any():
        raise DataError(
            f"The fit rules out the history of {source.where.describe([by_row('row')[lost][0]])}."
        )
    columns = {
        "subject": source.where.subjects[by_row("row")],
        "time": by_row("time"),
        "recorded": np.array(source.coding.codes)[by_row("code")],
        "likeliest": np.array(phases.visible.states)[phases.state[path]],
    }
    probabilities = phases.by_state(smoothed.T)
    columns |= {
        f"p({state})": probability
        for state, probability in zip(phases.visible.states, probabilities, strict=True)
    }
    return pd.DataFrame(columns, index=pd.Index(source.where.rows[by_row("row")], name="row"))


def _span_matrices(likelihood: Likelihood, coefficients: Floats, patterns: Floats) -> Floats:
    """By span: from the state at its first row to that at its last, times that record's probability."""
    segments, mesh, graph = likelihood.segments, likelihood.mesh, likelihood.design.graph
    assert segments is not None
    assert mesh is not None
    pieces, rates, inner = (
        mesh.pieces,
        likelihood.rates(coefficients),
        likelihood.design.structure.phases.visible_transition < 0,
    )
    hazards = np.maximum(np.einsum("pk,pkt->pt", pieces.spans, rates[pieces.points]), 0)
    leaving = graph.matrix(hazards).sum(axis=-1)[:, :, None] * np.eye(len(graph.states))
    matrices = expm(graph.matrix(hazards * (pieces.may_leave[:, None] | inner)) - leaving)
    jumps = pieces.jump != NO_JUMP
    matrices[jumps] = matrices[jumps] @ graph.matrix(rates[pieces.jump[jumps]] * ~inner)
    matrices *= patterns[pieces.seen, None]
    span = (np.cumsum(segments.closes_span) - segments.closes_span)[mesh.segment]
    depth = np.arange(len(span)) - latest(opens_run(span))
    for level in range(1, depth.max() + 1):
        at = np.flatnonzero(depth == level)
        matrices[at] = matrices[at - 1] @ matrices[at]
    return np.asarray(matrices[closes_run(span)])

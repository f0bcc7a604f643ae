"""A printed transition matrix, or one for each age band, as a fit with the rates that reproduce it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, choices, counted, quoted
from msestimate.core.estimate import readable
from msestimate.core.state_graph import Graph, closure
from msestimate.inference.fit.description import Exhibit, FitDescription
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.markov.embedding.generator import EXACT, Embedding, embed, generators, nearest
from msestimate.models.multistate.specification import graph_of
from msestimate.models.published.banded_rates_fit import Account, Steps, TableFit, coverage
from msestimate.models.published.matrix_uncertainty import SampleSize, resample
from msestimate.models.published.table_closure import Closing, close
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.published.age_tables import Ages, Bands, Where, positive
from msestimate.observations.published.transition_matrices import (
    Layout,
    Matrices,
    MatrixSource,
    read_matrices,
)

FAR = 0.01  # an error in a probability that calls for a warning
_FORGOTTEN = 1e-4  # an eigenvalue that printed figures cannot tell from zero
_DRAWS = 1000


def transition_matrix(
    source: MatrixSource,
    *,
    interval: float = 1.0,
    states: Sequence[str] | None = None,
    age: Ages | None = None,
    origin: str | None = None,
    destination: str = "to",
    probability: str = "probability",
    labels: Mapping[Any, str] | None = None,
    where: Where | None = None,
    per: float = 1,
    transitions: Sequence[str] | None = None,
    closing: Closing = "hold",
    sample_size: SampleSize | None = None,
    draws: int | None = None,
    seed: int | None = None,
    reading: Reading | None = None,
) -> "MatrixFit":
    """The rates Q with exp(Q·interval) = P, or else the valid rates that come nearest in least squares.

    Parameters
    ----------
    source
        A list of rows, or a dict of such lists by age; a dict of dicts by origin and destination; a DataFrame
        or a file with a row for each origin and a column for each state; or a long one with `origin`,
        `destination` and `probability`. An absorbing state needs no row.
    interval
        The years that the matrix spans.
    states
        The names of the columns of a list, or the columns of a table that are states.
    age
        The column of ages (by default "age", if there is one), or a list with an age for each matrix.
    origin
        The column that labels the rows. By default it is the one that names the other columns.
    labels
        New names for rows and columns, as in ``{1: "healthy"}``.
    where, per, closing, reading
        As in `life_table`. Percentages need ``per=100``.
    transitions
        The transitions that may have a rate. By default, all that the matrix makes possible.
    sample_size
        The number of people behind the matrix, which gives bands: a total, a dict by origin state, or a list
        of either by age band. `draws` (1,000) and `seed` go with it.
    """
    years = positive(interval, "interval", 1)
    printed = read_matrices(
        source, Layout(states, age, origin, destination, probability, labels, where, per, reading)
    )
    graph, matrices = on_graph(printed, transitions)
    bands, resampled = printed.bands, resample(graph, matrices, sample_size, draws, seed, _DRAWS)
    with one_blas_thread():
        found = [embed(graph, matrix) for matrix in matrices]
        rates = np.array([one.rates for one in found])[:, :, None]
        if resampled is not None:
            rates = np.concatenate([rates, _drawn_rates(graph, resampled.matrices, rates[:, :, 0])], axis=2)
    notes, caveats, warnings = _remarks(graph, matrices, found, bands)
    if bands is not None:
        ending = close(graph, bands, rates / years, closing)
        steps = Steps.closed(bands, rates / years, ending)
        caveats.append(coverage(bands, ending))
    elif closing == "hold":
        steps = Steps(np.zeros(1), rates / years)
    else:
        raise ModelError("One matrix without an age serves at every age, so leave `closing` out.")
    account = Account(
        "Transition matrix" if len(matrices) == 1 else f"{len(matrices)} transition matrices",
        [*printed.notes, *notes],
        caveats + ([resampled.note] if resampled else []),
        warnings,
        resampled.seed if resampled else None,
    )
    published = Published(matrices, np.array([one.errors for one in found]), years, printed.states)
    return MatrixFit(graph.transitions, steps, account, published)._announced()


def on_graph(printed: Matrices, transitions: Sequence[str] | None) -> tuple[Graph, Floats]:
    """The graph of the allowed transitions, and the matrices with their states in its order."""
    states, matrices = printed.states, printed.probabilities
    seen = (matrices > 0).any(axis=0) & ~np.eye(len(states), dtype=bool)
    if not seen.any():
        raise DataError("Nobody changes state in this matrix, so it has no rates. Check its rows.")
    if transitions is None:
        possible = zip(*np.nonzero(closure(seen)), strict=True)
        transitions = [f"{states[i]} -> {states[j]}" for i, j in possible if i != j]
    elif isinstance(transitions, str):
        raise ModelError("`transitions` must be a list such as ['healthy -> sick', 'sick -> dead'].")
    graph = graph_of(transitions)
    for state in set(graph.states) - set(states):
        raise ModelError(f"A transition names {state!r}, which the matrix lacks. {choices(state, states)}")
    live = {state for state, alive in zip(graph.states, graph.live, strict=True) if alive}
    for i, state in enumerate(states):
        left, entered = seen[i].any(), seen[:, i].any()
        if left != (state in live):
            matrix, model = ("leave", "no") if left else ("never leave", "a")
            raise ModelError(
                f"People {matrix} {state!r} in the matrix, but {model} transition does. Mend that."
            )
        if entered and state not in graph.states:
            raise ModelError(f"People enter {state!r} in the matrix, but no transition does. Add one.")
    order = [states.index(state) for state in graph.states]
    return graph, matrices[:, order][:, :, order]


def _drawn_rates(graph: Graph, drawn: Floats, printed_rates: Floats) -> Floats:
    """By band, transition and draw. Each search starts from the rates of the printed matrix."""
    by_band = [
        nearest(graph, drawn[:, band], np.tile(rates, (len(drawn), 1)), tolerance=1e-4).points.T
        for band, rates in enumerate(printed_rates)
    ]
    return np.array(by_band)


def _remarks(
    graph: Graph, matrices: Floats, found: Sequence[Embedding], bands: Bands | None
) -> tuple[list[str], list[str], list[str]]:
    """Notes for the fit, notes for every result too, and warnings."""

    def which(marked: Any) -> str:
        if bands is None:
            return "the matrix"
        ages = [f"{age:g}" for age in bands.starts[marked]]
        listed = (
            ", ".join(ages) if len(ages) <= 6 else f"{ages[0]} to {ages[-1]} ({len(ages)} of {len(found)})"
        )
        return f"the matrix at age {listed}" if len(ages) == 1 else f"the matrices at ages {listed}"

    errors = np.abs([one.errors for one in found])
    inexact, caveats, warnings = errors.max(axis=(1, 2)) > EXACT, [], []
    if inexact.any():
        band, i, j = np.unravel_index(errors.argmax(), errors.shape)
        at = "" if bands is None else f" at age {bands.starts[band]:g}"
        said = (
            f"No valid rates give {which(inexact)} exactly, so the nearest are used. The largest error in a "
            f"probability is {errors.max():.2g}, from {graph.states[i]!r} to {graph.states[j]!r}{at}."
        )
        if errors.max() > FAR:
            warnings.append(
                f"{said} Check the matrix and any `transitions`, or value it in steps with `Chain`."
            )
        else:
            caveats.append(said)
    fastest = [np.linalg.eigvals(generators(graph, one.rates)).real.min() for one in found]
    forgotten = np.minimum(np.exp(fastest), np.abs(np.linalg.eigvals(matrices)).min(axis=1)) < _FORGOTTEN
    if forgotten.any():
        warnings.append(
            f"Some transitions are too fast for {which(forgotten)} to show, so their rates are not "
            "determined, and nor is the time spent in those states. Use a shorter interval, or merge the "
            "states."
        )
    several = np.array([one.alternatives > 0 for one in found]) & ~forgotten
    if several.any():
        warnings.append(
            f"Several sets of rates give {which(several)} exactly, and the slowest is used. Results between "
            "whole intervals depend on that choice. List the `transitions` that can happen."
        )
    return ["The rates give the printed probabilities exactly."] * (not inexact.any()), caveats, warnings


@dataclass(frozen=True)
class Published:
    matrices: Floats  # by band, and by state in the graph's order
    errors: Floats
    interval: float
    printed_order: Sequence[str]


class MatrixFit(TableFit):
    """The rates of printed transition matrices, from `transition_matrix`."""

    method = "matrix"

    def __init__(
        self, transitions: Sequence[str], steps: Steps, account: Account, published: Published
    ) -> None:
        super().__init__(transitions, steps, account)
        self._published = published

    def distances(self) -> pd.DataFrame:
        """How far exp(Q·interval) is from each matrix, by age.

        `distance` is the root of the sum of squared errors, which the rates minimise, and `largest_error` is
        that of one probability. `exact` says whether both are zero.
        """
        errors = np.abs(self._published.errors)
        largest = errors.max(axis=(1, 2))
        columns = {"distance": np.linalg.norm(errors, axis=(1, 2)), "largest_error": largest}
        return pd.DataFrame({"exact": largest <= EXACT, **columns}, index=self._index)

    def generator(self, age: float | None = None) -> pd.DataFrame:
        """The matrix Q of rates a year, with a row for each origin. Each row adds up to zero."""
        rates, states = np.ravel(self.rates(age=age).point), self.model.states
        if len(rates) != len(self.model.transitions):
            raise ModelError("`generator` takes one age. For several, use `rates`.")
        square = generators(self.model._structure.graph, rates) + 0.0
        return pd.DataFrame(square, pd.Index(states, name="from"), pd.Index(states, name="to"))

    @property
    def _printed(self) -> Matrices:
        states = self.model.states
        order = [states.index(state) for state in self._published.printed_order if state in states]
        matrices = self._published.matrices[:, order][:, :, order]
        return Matrices(tuple(states[i] for i in order), matrices, self._steps.bands)

    def _figures(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        (description, arrays), published = super()._figures(), self._published
        description |= {"interval": published.interval, "printed_order": list(published.printed_order)}
        return description, arrays | {"matrices": published.matrices, "errors": published.errors}

    def _description(self) -> FitDescription:
        usual = super()._description()
        return replace(
            usual, exhibits=(*usual.exhibits, Exhibit("Distance from each matrix", self.distances))
        )

    @classmethod
    def _restored(cls, description: Mapping[str, Any], arrays: Mapping[str, Floats]) -> "MatrixFit":
        table = TableFit._restored(description, arrays)
        published = Published(
            arrays["matrices"], arrays["errors"], description["interval"], description["printed_order"]
        )
        return cls(table.model.transitions, table._steps, table._account, published)

    def __repr__(self) -> str:
        years, bands = self._published.interval, self._steps.bands
        span = counted(int(years), "year") if years.is_integer() else f"{years:.4g} years"
        first = None if bands is None else float(bands.edges[0])
        return self._with_remarks(
            f"{self._account.title} over {span}, between {quoted(self.model.states)}",
            "Rates a year:" if bands is None else f"Rates a year at ages {bands.name(0)}:",
            self.generator(first).to_string(float_format=readable, index_names=False),
        )

"""Calibrating a family of rates to a matrix's powers, after Esquível et al. (2021).

Their loss is O(θ) = Σₙ Σᵢⱼ (Pᵢⱼ(x, x + n; θ) − (Pⁿ)ᵢⱼ)², over n = 1 … N intervals from age x, live origins i
and all states j. With a matrix for each age band, the product of the matrices by age stands for Pⁿ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, choices, counted, quoted
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.markov.embedding.generator import embed
from msestimate.markov.embedding.product_integral import Course
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.model import MultiState, as_multistate
from msestimate.models.published.banded_rates_fit import Account
from msestimate.models.published.calibration.calibrated_fit import CalibratedFit
from msestimate.models.published.calibration.loss import Problem, Span
from msestimate.models.published.calibration.rate_families import Family, Formulas, Scheme, design_over
from msestimate.models.published.matrix_uncertainty import SampleSize, resample
from msestimate.models.published.transition_matrix import FAR, MatrixFit, on_graph
from msestimate.observations.published.transition_matrices import (
    Layout,
    Matrices,
    MatrixSource,
    read_matrices,
)

_FORMULAS = {"makeham": "~ makeham(age)", "gompertz": "~ age", "constant": "~ 1", "esquivel": "~ age"}
_DRAWS = 400


def calibrate(
    source: MatrixFit | MatrixSource,
    *,
    family: str | Mapping[str, str] | MultiState = "makeham",
    start_age: float | Sequence[float] | None = None,
    horizon: float | None = None,
    transitions: Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    sample_size: SampleSize | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> CalibratedFit:
    """The member of a family of rates whose probabilities come nearest to a matrix's powers.

    Parameters
    ----------
    source
        A fit from `transition_matrix`, or a yearly matrix that it reads without options.
    family
        "makeham" (γ + 10^(α·age + β) on every transition), "gompertz", "constant", "esquivel" (the paper's
        three tuning parameters), a formula of age for all transitions, a dict of them, or a `MultiState`.
    start_age
        The age x from which the powers run, or a list of ages whose losses add up. For matrices by age the
        default is up to eight ages, spread over the table.
    horizon
        The years over which they run. The default is 40, or for matrices by age up to their end.
    transitions
        The transitions that have a rate. By default, those of the source.
    fixed
        For "esquivel", values of any of "gamma", "alpha" and "beta". The others are tuned.
    sample_size, draws, seed
        As in `transition_matrix`. Each of the `draws` (400) is calibrated afresh.
    """
    printed, interval, usual = _printed(source)
    model = _model(family, printed, transitions, usual)
    graph, matrices = on_graph(printed, model.transitions)
    span = Span.of(printed.bands, interval, start_age, horizon, by_age="age" in model.variables)
    design = design_over(model, float(span.marks[0]), float(span.marks[-1]))
    course = Course.of(span.marks, design.breaks("age"), 1.0 if design.smooth_clocks else np.inf)
    chosen = _family(family == "esquivel", design, course, printed, matrices, fixed)
    if sample_size is None and isinstance(source, MatrixFit) and not source._ensemble.certain:
        raise ModelError(
            "The source has bands, which a calibration cannot take over. Pass `sample_size` here."
        )
    resampled = resample(graph, matrices, sample_size, draws, seed, _DRAWS)
    with one_blas_thread():
        rough = np.array([embed(graph, matrix).rates for matrix in matrices]) / interval
        starts = chosen.starts(course.ages, rough[span.band_of(course.ages)])
        problem, start, points, converged = Problem(chosen, course, span).best(matrices, starts)
        errors = problem.errors(points, matrices)
        caveats, warnings = _remarks(problem, points, matrices, errors, converged)
        if resampled is not None:
            drawn = problem.redone(resampled.matrices, start, points)
            points = np.vstack([points, drawn.points])
            caveats, warnings = [*caveats, resampled.note], [*warnings, *_unfinished(drawn.converged)]
    title = f"Calibration of {counted(len(chosen.labels), 'parameter')}"
    if isinstance(chosen, Scheme):
        title = "Calibration of Esquível's scheme"
        model = MultiState(model.transitions, formula=_FORMULAS["makeham"])
    account = Account(
        title, printed.notes, caveats, warnings, resampled.seed if resampled else None, converged
    )
    loss = (float(errors @ errors), len(errors))
    return CalibratedFit(model, design, chosen.labels, chosen.members(points), account, loss)._announced()


def _printed(source: MatrixFit | MatrixSource) -> tuple[Matrices, float, Sequence[str] | None]:
    if isinstance(source, MatrixFit):
        return source._printed, source._published.interval, source.model.transitions
    return read_matrices(source, Layout()), 1.0, None


def _model(
    family: object, printed: Matrices, transitions: Sequence[str] | None, usual: Sequence[str] | None
) -> MultiState:
    if (model := as_multistate(family)) is not None:
        if model._structure.tables:
            raise ModelError("A calibration takes no standard table. Leave `base` and `background` out.")
        if transitions is not None:
            raise ModelError("This `family` lists its own transitions, so leave `transitions` out.")
        return model
    if not isinstance(family, str) or not (family in _FORMULAS or family.lstrip().startswith("~")):
        raise ModelError(
            f"`family` is a name, a formula such as '~ age', or a model, not {family!r}. "
            f"{choices(family, _FORMULAS)}"
        )
    graph, _ = on_graph(printed, usual if transitions is None else transitions)
    return MultiState(graph.transitions, formula=_FORMULAS.get(family, family))


def _family(
    is_scheme: bool, design: Design, course: Course, printed: Matrices, matrices: Floats, fixed: object
) -> Family:
    if fixed is not None and not (is_scheme and isinstance(fixed, Mapping)):
        raise ModelError("`fixed` is a dict such as {'gamma': 0}, and goes with family='esquivel'.")
    if not is_scheme:
        return Formulas(design, course.ages)
    if len(matrices) > 1:
        raise ModelError("Esquível's scheme is built on one matrix. For several, use family='makeham'.")
    states = design.graph.states
    first, second, *_ = (states.index(state) for state in printed.states if state in states)
    return Scheme(design, matrices[0], (first, second), fixed or {})


def _unfinished(converged: Flags) -> list[str]:
    if converged.mean() >= 0.9:
        return []
    return [
        f"{1 - converged.mean():.0%} of the draws stopped short of their minimum, so the intervals are "
        "rough. A family with fewer parameters is better determined."
    ]


def _remarks(
    problem: Problem, point: Floats, matrices: Floats, errors: Floats, converged: bool
) -> tuple[list[str], list[str]]:
    """Notes for every result, and warnings."""
    span, design = problem.span, problem.family.design
    typical, largest = np.sqrt(np.mean(errors**2)), np.abs(errors).max()
    said = (
        f"The rates were calibrated {span.describe(by_age=bool(design.clocks or span.bands))}. The error in "
        f"a probability is {typical:.2g} in root mean square, and at most {largest:.2g}."
    )
    caveats, warnings = ([], [f"{said} The family fits poorly."]) if typical > FAR else ([said], [])
    # The loss says little about ages that few reach from the start, but a life may start there.
    each = replace(span, runs=[range(k, k + 1) for k in range(len(span.marks) - 1)])
    single = np.abs(replace(problem, span=each).errors(point, matrices))
    single, states = single.reshape(len(each.runs), -1, len(design.graph.states)), design.graph.states
    poor = single.max(axis=(1, 2)) > max(FAR, 2 * largest)
    if poor.any():
        k, i, j = np.unravel_index(single.argmax(), single.shape)
        caveats.append(
            f"A life that starts later, from about {span.marks[poor.argmax()]:g}, is matched less well: at "
            f"{span.marks[k]:g} the probability of going from {states[i]!r} to {states[j]!r} in one "
            f"interval is out by {single.max():.2g}. List such ages in `start_age`, or use a freer family."
        )
    too_fast = np.array(design.graph.transitions)[problem.too_fast(point)]
    if len(too_fast):
        caveats.append(
            f"At some of these ages the rate of {quoted(too_fast, 4)} is too fast to be determined."
        )
    stopped = "The search stopped short of the minimum. Use a family with fewer parameters."
    return caveats, warnings + [stopped] * (not converged)

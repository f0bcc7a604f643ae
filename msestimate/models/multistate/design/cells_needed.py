"""How finely the exposure of an experience study must be cut for each of a model's rates."""

import ast

from msestimate.core.clocks import Clock
from msestimate.core.errors import ModelError
from msestimate.models.formula.clock_terms import DIFFERENCE, SEASON, STEP
from msestimate.models.formula.terms import Factor
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.observations.experience.cells.grids import CLOCK_NAMES, ClockUse, Needs
from msestimate.observations.experience.results.actual_to_expected import table_needs

_USUAL_COEFFICIENTS = {"bs": 4, "s": 8}
_EVERY_YEAR = frozenset(range(2200))


def needs_of(structure: Structure) -> dict[str, Needs]:
    if structure.phases.any_hidden:
        raise ModelError(
            "An experience study is fitted by its cells, which cannot show `phases`. It knows how long each "
            "claim has lasted, so use that clock instead, as in bands(claim_duration, [0.25, 1])."
        )
    # Which names are clocks is all that matters here, and not where they run.
    structure = structure.inheriting(Clock(name) for name in CLOCK_NAMES if name not in structure.clocks)
    stepped = structure.clock_terms.clocks_in(STEP)
    found = {}
    for name in structure.graph.transitions:
        columns = (structure.variables_of(name) - set(structure.clocks)) | structure.group_columns_of(name)
        needs = Needs({}, tuple(sorted(columns)))
        slopes = (term for group in structure.group_terms[name] for term in group.terms)
        for factor in (factor for term in (*structure.terms[name], *slopes) for factor in term):
            clocks = (clock for clock in factor.variables if clock in structure.clocks)
            needs |= Needs({clock: _use(structure, factor, clock) for clock in clocks})
        for table in structure.tables.of(name).values():
            needs |= table_needs(table.rates)
        found[name] = needs | Needs(
            {clock: _in_whole_years(needs, clock) for clock in stepped & {*needs.clocks}}
        )
    return found


def _use(structure: Structure, factor: Factor, clock: str) -> ClockUse:
    derived = [
        each for each in structure.clock_terms.derived_by_factor[factor] if clock in (each.clock, each.less)
    ]
    kinds = {each.kind for each in derived}
    if factor.basis == "rw":
        return ClockUse(_EVERY_YEAR)
    if factor.basis == "bands" and factor.bare:
        return ClockUse(frozenset(factor.options["cuts"]))
    if (STEP in kinds and not factor.bare) or (DIFFERENCE in kinds and factor.basis == "bands"):
        raise ModelError(
            f"The steps of {factor.name!r} would run through the cells of an experience study. Write them as "
            f"bands({clock}, [...]), or add a column such as the age at issue to the file, and band that."
        )
    knots = factor.options.get("knots", [])
    coefficients = factor.options.get("df", len(knots) + _USUAL_COEFFICIENTS.get(factor.basis or "", 1))
    return ClockUse(
        frozenset(knots if factor.bare else ()),
        coefficients,
        steep=any(isinstance(part, ast.Call | ast.Div | ast.Pow) for part in ast.walk(factor.argument)),
        seasonal=SEASON in kinds,
    )


def _in_whole_years(needs: Needs, clock: str) -> ClockUse:
    """``C(year)`` has a level for each cell, so all rates must share cells of one year."""
    use = needs.clocks[clock]
    if use.seasonal or any(cut % 1 for cut in use.cuts):
        raise ModelError(
            f"C({clock}) takes that clock in whole years, but another term needs it finer. Write "
            f"bands({clock}, [...]) in its place."
        )
    return ClockUse(coefficients=1, whole_years=True)

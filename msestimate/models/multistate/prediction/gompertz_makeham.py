"""Gompertz–Makeham rates in the actuarial form γ + 10^(αx + β), where x is age."""

import math

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.prediction.rates import Draws, FittedRates

PARAMETERS = ("gamma", "alpha", "beta")


def actuarial_form(constant: Floats, intercept: Floats, slope: Floats) -> Floats:
    """γ, α and β along a new last axis, for the rate constant + exp(intercept + slope · age)."""
    return np.stack([constant, slope / math.log(10), intercept / math.log(10)], axis=-1)


def estimate(design: Design, rates: FittedRates, time: float) -> Estimate:
    """γ, α and β of one person, read off the rates' parts at the youngest and oldest ages observed."""
    names = _transitions(design)
    if not names:
        raise ModelError("No rate has the form γ + 10^(α·age + β). That takes '~ makeham(age)' or '~ age'.")
    ages = np.array([design.variables["age"].low, design.variables["age"].high])
    # The other clocks play no part in these transitions.
    clocks = {clock: np.full(2, design.variables[clock].high) for clock in design.clocks}
    clocks |= {"age": ages, "time": np.full(2, time)}
    notes, parts, forms = rates.table(clocks)[1], rates.parts(clocks), []
    for name in names:
        gompertz, *constant = design.parts_of([name])
        young, old = np.log(np.maximum(parts[:, gompertz], 1e-300))
        slope = (old - young) / (ages[1] - ages[0])
        forms.append(actuarial_form(parts[0, constant].sum(axis=0), young - slope * ages[0], slope))
    coords = {"transition": names, "parameter": list(PARAMETERS)}
    return Estimate(
        np.stack(forms, axis=1), rates.ensemble, name="gompertz_makeham", coords=coords, notes=notes
    )


def lines(design: Design, draws: Draws) -> list[str]:
    """For a repr: each rate with a Makeham constant in the actuarial form, for one stated person."""
    names = [name for name in _transitions(design) if name in design.structure.makeham]
    if not names:
        return []
    person = {
        name: seen.levels[0]
        if seen.levels
        else 0.0
        if seen.low <= 0 <= seen.high
        else (seen.low + seen.high) / 2
        for name, seen in design.variables.items()
        if name != "age" and name not in design.structure.declared_clocks
    }
    stated = [f"{name} = {value}" for name, value in person.items()] + ["no group effect"] * bool(
        design.groups.size
    )
    time = float(person.pop("time", 0.0))
    try:
        forms = estimate(design, FittedRates(design, draws, person, {}, converged=True), time)
    except ModelError:  # the summary's statuses say why
        return []
    return [
        f"As γ + 10^(αx + β) at age x{', for ' * bool(stated)}{', '.join(stated)}:",
        *("  {}: γ = {:.6g}, α = {:.6g}, β = {:.6g}".format(name, *forms[name].point) for name in names),
    ]


def _transitions(design: Design) -> list[str]:
    """Those whose rate has this form for any one person, at any one time."""
    structure, found = design.structure, []
    for name, terms in structure.terms.items():
        if structure.tables_of(name):
            continue
        every = [*terms, *(term for group in structure.group_terms[name] for term in group.terms)]
        aged = [[factor for factor in term if "age" in factor.variables] for term in every]
        straight = all(len(part) < 2 and all(f.bare and not f.basis for f in part) for part in aged)
        # Beside Makeham's constant, any other term in age would make the constant change with age.
        alone = name not in structure.makeham or [t for t, part in zip(every, aged, strict=True) if part] == [
            structure.makeham[name]
        ]
        other_clocks = structure.variables_of(name) & structure.declared_clocks.keys()
        if any(aged) and straight and alone and not other_clocks:
            found.append(name)
    return found

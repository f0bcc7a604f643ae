"""Aging and health costs, after Govorun, Latouche and Loisel (2015), and then on Danish mortality."""

from typing import Any

import numpy as np
from drawing import curves, panels
from matplotlib.figure import Figure
from scipy.linalg import expm

import msestimate as ms

AGE, V = 40, 1.02
# Each treatment costs 5 a year up to a state, and scales the pace of aging after it.
TREATMENTS = {
    "No treatment": (0, 1.0),
    "10% slower after 100": (100, 0.9),
    "50% slower after 150": (150, 0.5),
}
PRINTED = {
    "No treatment": (37.5, 413),
    "10% slower after 100": (39.8, 478),
    "50% slower after 150": (41.5, 656),
}


def calibrated(fit: ms.Fit, **options: Any) -> ms.Estimate:
    """Costs by state whose averages follow the paper's assumed costs by age."""
    return fit.life(age=0).costs_by_state(lambda age: 1 + 0.09 * age, **options)


def npv(life: ms.Life, costs: Any, v: float = V) -> ms.NPVDistribution:
    return ms.YearlyCosts(costs, discount=v).npv(life)


def treated(life: ms.Life, costs: ms.Estimate, name: str, *, earlier: int = 0) -> tuple[ms.Life, Any]:
    """The life under a treatment, and the distribution of its costs."""
    last, pace = TREATMENTS[name]
    if last:
        costs = costs + life.by_state({f"1..{last}": 5})
        life = life.scenario({"alive": pace}, states=f"{last + 1 - earlier}..200")
    return life, npv(life, costs)


def basics(fit: ms.Fit, costs: ms.Estimate) -> dict:
    health, exits = fit.health_distribution(AGE).point, fit.state_rates().point.sum(axis=1)
    figures = {
        "Mean state at 40": ("about 90", health @ np.arange(1, 201)),
        "Cost of passing through states 90 to 170": ("209", (costs.point / exits)[89:170].sum()),
        "Squared error of the costs by age": ("0.6242", f"{costs.squared_error:.3f}"),
    }
    return {name: {"Paper": printed, "Here": found} for name, (printed, found) in figures.items()}


def treatments(life: ms.Life, costs: ms.Estimate) -> dict:
    table = {}
    for name, printed in PRINTED.items():
        both = [treated(life, costs, name, earlier=n) for n in (0, 1)]
        for what, figures in (
            ("years begun", (printed[0], *(1 + one.expectancy(curtate=True)["total"] for one, _ in both))),
            ("mean NPV", (printed[1], *(law.mean() for _, law in both))),
        ):
            table[f"{name}: {what}"] = dict(zip(("Paper", "Here", "A state earlier"), figures, strict=True))
    return table


def discounting(life: ms.Life, costs: ms.Estimate) -> dict:
    def unless_infinite(v: float, moment: str) -> Any:
        try:
            return getattr(npv(life, costs, v), moment)()
        except ms.ModelError as refusal:
            if "infinite" not in str(refusal):
                raise
            return "infinite"

    return {
        f"v = {v:g}": {"Mean": unless_infinite(v, "mean"), "Standard deviation": unless_infinite(v, "std")}
        for v in (0.7, 0.9, 1, 1.02, 1.04, 1.1, 1.15)
    }


def beyond_the_limit(fit: ms.Fit, costs: ms.Estimate, v: float = 1.15) -> dict[str, str]:
    """The paper's equation 22, where its series no longer converges."""
    onward, death = fit.state_rates().point.T
    year = expm(np.diag(onward[:-1], 1) - np.diag(onward + death))
    mean = fit.health_distribution(AGE).point @ np.linalg.solve(np.eye(200) - v * year, costs.point)
    return {"radius": f"{year.diagonal().max():.4f}", "formula": f"{mean:,.0f}".replace("-", "−")}


def no_cost(life: ms.Life, free: float = 0.9) -> dict[str, str]:
    """The chance of never paying, if each year is free with the same chance. Theorem 3.5 is a year ahead."""
    dying = -np.diff(life.survival(range(302)).point)
    right = npv(life, {"alive": {0: free, 1: 1 - free}}, v=1).cdf(0)
    return {"no_cost": f"{right:.4f}", "theorem": f"{dying[1:] @ free ** np.arange(1, 301):.4f}"}


def distributions(families: dict[str, tuple[dict[str, ms.NPVDistribution], float]]) -> Figure:
    figure, axes = panels(2, sharey=True)
    for ax, (title, (laws, most)) in zip(axes, families.items(), strict=True):
        cdfs = {name: law.cdf(np.linspace(0, most, 151)) for name, law in laws.items()}
        curves(ax, cdfs, title=title, xlabel="NPV, in years of a newborn's cost")
    axes[0].set_ylabel("Chance of at most this")
    return figure


def the_paper(*, quick: bool) -> dict[str, Any]:
    fit = ms.PhaseTypeAging("lin-liu", last_state="stays").given("sweden-1911")
    life, costs = fit.life(age=AGE), calibrated(fit)
    longer = {"Unchanged": life}
    longer |= {f"{cut:.0%} lower": life.scenario({"dead": 1 - cut}, states="171..200") for cut in (0.25, 0.5)}
    frail = {name: npv(one, costs, v=1) for name, one in longer.items()}
    iid = ms.YearlyCosts(costs, discount=V).matched(life).npv(life)
    calibration, (left, right) = panels(2)
    costs.plot(left).set(xlabel="Physiological state", ylabel="Cost a year")
    costs.plot_fit(right)
    results = {
        "basics": basics(fit, costs),
        "treatments": treatments(life, costs),
        "complete": life.expectancy()["total"],
        "frail": {name: {"Mean": law.mean(), "Standard deviation": law.std()} for name, law in frail.items()},
        "discounting": discounting(life, costs),
        "iid_mean": iid.mean(),
        "iid_std": iid.std(),
        "calibration": calibration,
        **beyond_the_limit(fit, costs),
        **no_cost(life),
    }
    if quick:
        return results
    cures = {name: treated(life, costs, name)[1] for name in TREATMENTS}
    low, high = (
        {f"v = {v:g}": npv(life, costs, v) for v in vs} for vs in ((0.7, 0.9, 0.95), (1, 1.02, 1.04))
    )
    return results | {
        "scenarios": distributions(
            {"Mortality in the last 30 states, v = 1": (frail, 700), "Treatments, v = 1.02": (cures, 1600)}
        ),
        "discounts": distributions({"Discounted": (low, 150), "Not discounted, or inflated": (high, 2000)}),
    }


def answers(fit: ms.Fit, costs: ms.Estimate) -> dict[str, ms.Estimate]:
    life = fit.life(age=AGE)
    law, years = npv(life, costs), life.expectancy()["total"]
    found = {"Life expectancy at 40": years, "Mean NPV": law.mean(), "Its standard deviation": law.std()}
    for name in list(TREATMENTS)[1:]:
        longer, dearer = treated(life, costs, name)
        found[f"{name}: years gained"] = longer.expectancy()["total"] - years
        found[f"{name}: extra NPV"] = dearer.mean() - found["Mean NPV"]
    return found


def denmark(*, quick: bool) -> dict[str, Any]:
    men = ms.datasets.mdk().query("sex == 1 and P == 2012 and A < 99")  # 99 is an open class
    deaths = ms.Exposures.from_deaths(men, age="A", deaths="D", exposure="Y")
    model = ms.PhaseTypeAging("lin-liu")
    fits = {"Likelihood": model.fit(deaths, draws=40 if quick else 200, seed=1)}
    if not quick:
        fits["Posterior"] = model.sample(deaths, seed=1)
    found = {method: answers(fit, calibrated(fit)) for method, fit in fits.items()}
    best = list(fits.values())[-1]
    wider = answers(fits["Likelihood"], calibrated(fits["Likelihood"], bounds=(0, 20)))
    found["Likelihood, costs up to 20"] = wider

    mortality, (left, right) = panels(2)
    left.plot(men["A"] + 0.5, men["D"] / men["Y"], "o", ms=2.5, c="#333333", label="Deaths / exposure")
    rates = best.rates(age=np.arange(99) + 0.5)["alive -> dead"]
    curves(left, {"Model": rates}, xlabel="Age", ylabel="Death rate a year", yscale="log")
    best.health_distribution([20, 40, 60, 80]).plot(right)
    headline = found[list(fits)[-1]]
    return {
        "danish": {row: {method: column[row] for method, column in found.items()} for row in wider},
        "deaths": men["D"].sum(),
        "deviance": f"{fits['Likelihood'].deviance:.0f}",
        "converged": "converged" if all(fit.converged for fit in fits.values()) else "**did not converge**",
        "danish_npv": headline["Mean NPV"],
        "danish_years": headline["Life expectancy at 40"],
        "mortality": mortality,
    }


def run(*, quick: bool = False) -> dict[str, Any]:
    return the_paper(quick=quick) | denmark(quick=quick)

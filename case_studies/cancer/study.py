"""The cost of colon cancer on a monthly chain with duration states, after Zmyślona."""

import math
from typing import Any

import numpy as np
import pandas as pd
from drawing import curves, panels
from matplotlib.figure import Figure
from statsmodels.duration.survfunc import SurvfuncRight

import msestimate as ms

ARMS = {"Obs": "Observation", "Lev": "Levamisole", "Lev+5FU": "Levamisole and 5-FU"}
BANDS = [0, 0.5, 1, 2, 3, 5]  # years in a state at which its rates may change
YEARS = 8  # about as far as the trial looks

# All of these are assumed. A list runs by month in the state, and its last entry holds from then on.
DRUGS = {"Obs": 0, "Lev": 150, "Lev+5FU": 2_400}  # a month, for the first year
CARE = {
    "free -> free": [100] * 60 + [0],
    "free -> recurred": 8_000,
    "recurred -> recurred": [6_000] * 3 + [2_500],
    "recurred -> dead": 10_000,
}
ITEMS = ["Drugs", "Follow-up", "Diagnosis of a recurrence", "Its treatment", "The last month"]
QUALITY = {"free": 0.85, "recurred": 0.6}
INTEREST = 0.03

# QALYs are counted like a cost: half a month's for beginning it in a state, and half for staying there.
EARNED = {key: weight / 24 for state, weight in QUALITY.items() for key in (state, f"{state} -> {state}")}


def patients() -> pd.DataFrame:
    rows = ms.datasets.colon().set_index("id")
    first, last = rows[rows["etype"] == 1], rows[rows["etype"] == 2]
    # A recurrence on the day of death is put half a day before it.
    onset = first["time"] - 0.5 * (first["time"] == last["time"]) * last["status"]
    return last[["rx", "time"]].assign(onset=onset, recurred=first["status"], died=last["status"])


def fitted(people: pd.DataFrame, draws: int) -> ms.Fit:
    panel = ms.Panel.from_events(
        people,
        entry=0,
        onset="onset",
        fell_ill="recurred",
        end="time",
        died="died",
        unit="days",
        states=["free", "recurred", "dead"],
    )
    cells = ms.Exposures.from_panel(panel, duration=BANDS, covariates=["rx"])
    arm = "C(rx, reference='Obs')"
    model = ms.MultiState(
        {
            "free -> recurred": f"~ bands(duration, {BANDS[1:]}) + {arm}",
            "free -> dead": "~ bands(duration, [3])",
            "recurred -> dead": f"~ bands(duration, {BANDS[1:5]}) + {arm}",
        }
    )
    return model.fit(cells, family="quasi-poisson", draws=draws)


def monthly_chances(fit: ms.Fit, arm: str) -> dict[str, list[ms.Estimate]]:
    """By month in the state. They are estimates of one fit, so the arms can be compared draw by draw."""
    chances: dict[str, list[ms.Estimate]] = {move: [] for move in fit.model.transitions}
    for start, months in zip(BANDS, [*np.diff(BANDS) * 12, 1], strict=True):
        rates = fit.rates(covariates={"rx": arm, "duration": start})
        exits = {
            "free": rates["free -> recurred"] + rates["free -> dead"],
            "recurred": rates["recurred -> dead"],
        }
        for move, by_month in chances.items():
            leaving = exits[move.split()[0]]
            by_month += [(1 - math.e ** (-leaving / 12)) * rates[move] / leaving] * round(months)
    return chances


def ratios(rates: dict[str, ms.Estimate], move: str) -> dict[str, ms.Estimate]:
    return {name: found[move] / rates["Observation"][move] for name, found in rates.items()}


def verdicts(costs: dict[str, Any], qalys: dict[str, ms.Estimate]) -> dict:
    """The combined treatment against observation, at three prices of its drugs."""
    treated, table = costs[ARMS["Lev+5FU"]], {}
    for factor in (0.5, 1, 2):
        dearer = treated.mean() + (factor - 1) * treated.by_item()["free"]
        found = ms.cost_effectiveness(
            costs={"usual": costs[ARMS["Obs"]].mean(), "treated": dearer},
            effects={"usual": qalys[ARMS["Obs"]], "treated": qalys[ARMS["Lev+5FU"]]},
        )
        table[f"{factor * DRUGS['Lev+5FU']:,.0f} a month"] = {
            "Extra cost": found.extra_cost(),
            "QALYs gained": found.gain(),
            "Cost per QALY": found.ratio(),
            "Worth it at 30,000": f"{found.acceptability(30_000):.0%}",
        }
    return table


def choice_picture(costs: dict[str, Any], qalys: dict[str, ms.Estimate]) -> Figure:
    figure, ax = panels()
    comparison = ms.cost_effectiveness(costs={name: it.mean() for name, it in costs.items()}, effects=qalys)
    best = comparison.acceptability(np.arange(0, 60_001, 1_000))
    options = {name: best[name] for name in costs}
    curves(ax, options, xlabel="Most that would be paid for a QALY", ylabel="Chance of being the best choice")
    return figure


def equation_7(chain: ms.Chain) -> dict[str, str]:
    """The chance of being free after both 6 and 7 months. As printed, 7 steps follow the sixth, and not 1."""
    at_six = chain.probabilities(6 / 12, state="free")["free"]
    right, printed = (chain.probabilities(n / 12, state="free", duration=7)["free"] for n in (1, 7))
    return {"right": f"{at_six * right:.3f}", "printed": f"{at_six * printed:.3f}"}


def survival_picture(people: pd.DataFrame, alive: dict[str, ms.Estimate]) -> Figure:
    figure, ax = panels()
    curves(ax, alive, xlabel="Years in the trial", ylabel="Chance of being alive, with 95% bands")
    for arm, line in zip(ARMS, ax.lines[:], strict=True):
        own, years = people[people["rx"] == arm], np.arange(0.5, YEARS + 0.1, 0.5)
        seen = SurvfuncRight(own["time"] / 365.25, own["died"])
        ax.plot(years, seen.surv_prob[seen.surv_times.searchsorted(years) - 1], "o", ms=4, c=line.get_color())
    return figure


def run(*, quick: bool = False) -> dict[str, Any]:
    people = patients()
    fit = fitted(people, draws=64 if quick else 1000)
    rates = {name: fit.rates(covariates={"rx": arm, "duration": 0}) for arm, name in ARMS.items()}
    chances, alive, first_year, whole, qalys = {}, {}, {}, {}, {}
    for arm, name in ARMS.items():
        chances[name] = monthly_chances(fit, arm)
        chain = ms.Chain(chances[name])
        alive[name] = 1 - chain.probabilities(np.arange(4 * YEARS + 1) / 4, state="free")["dead"]
        costs = {"free": [DRUGS[arm]] * 12 + [0], **CARE}
        first_year[name] = chain.cost(costs, state="free")
        whole[name] = chain.cost(costs, state="free", years=YEARS, interest=INTEREST)
        qalys[name] = chain.cost(EARNED, state="free", years=YEARS, interest=INTEREST).mean()
    by_price = verdicts(whole, qalys)
    return {
        "outcomes": {
            "Rate of recurrence, against observation": ratios(rates, "free -> recurred"),
            "Death rate after it, likewise": ratios(rates, "recurred -> dead"),
            "Alive at five years": {name: found[5] for name, found in alive.items()},
            "QALYs in eight years": qalys,
        },
        "costs": {
            "First year: mean": {name: found.mean() for name, found in first_year.items()},
            "First year: standard deviation": {name: found.std() for name, found in first_year.items()},
            "Eight years: mean": {name: found.mean() for name, found in whole.items()},
            "Eight years: standard deviation": {name: found.std() for name, found in whole.items()},
        },
        "items": {
            item: {name: f"{found.by_item().point[place]:,.0f}" for name, found in whole.items()}
            for place, item in enumerate(ITEMS)
        },
        "verdicts": by_price,
        "cost": whole["Observation"].mean(),
        "gain": by_price["2,400 a month"]["QALYs gained"],
        "ratio": by_price["2,400 a month"]["Cost per QALY"],
        "chances": chances,
        "survival": survival_picture(people, alive),
        "choice": choice_picture(whole, qalys),
        **equation_7(ms.Chain(chances["Observation"])),
    }

"""Long-term care in Portugal, after Esquível, Guerreiro, Oliveira and Corte Real (2021)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from drawing import curves, panels
from matplotlib.figure import Figure

import msestimate as ms

MATRIX, BY_AGE = ms.datasets.path("esquivel_matrix"), ms.datasets.path("esquivel_matrices_by_age")
TABLE_4 = pd.read_csv(ms.datasets.path("esquivel_rates"))

# The paper's inputs: Table 2, the weights of its five age bands, and its costs as amounts a year.
USERS = 23_894
AT_65 = {"autonomous": 0.1343, "light": 0.5522, "moderate": 0.0871, "severe": 0.2264}
ALL_AGES = {"autonomous": 0.1596, "light": 0.3636, "moderate": 0.1603, "severe": 0.3165}
BAND_SHARES = [0.1969, 0.19558, 0.17481, 0.22991, 0.2028]
CARE = ms.Contract(annuity={"light": 6_000, "moderate": 18_000, "severe": 36_000}, interest=0)

# The paper's results.
TABLE_3 = {
    (4e-4, -4e-5, -2e-4): 17.87,
    (1e-5, -0.01, -0.001): 14.88,
    (1e-7, -0.004, -1e-4): 10.64,
    (1e-5, -0.002, -1e-6): 9.68,
}
TABLE_5 = {"autonomous": 7.04, "light": 7.04, "moderate": 6.94, "severe": 6.86, "total": 15.21}
TABLE_7 = {35: "209.10", 30: "265.99", 20: "471.51", 10: "1,103.24"}  # by years of saving
TABLE_9 = {"Mean": 155_657, "SD": 144_814, "25%": 57_645, "Median": 106_454, "75%": 214_925}


def scheme(**fixed: float) -> ms.Fit:
    """The paper's three parameters, of which those not fixed are tuned."""
    with warnings.catch_warnings():
        # It always does, and the page gives by how much.
        warnings.filterwarnings("ignore", ".*The family fits poorly", ms.FitWarning)
        return ms.calibrate(MATRIX, family="esquivel", start_age=65, fixed=fixed)


def calibrations(full: ms.Fit) -> dict:
    table = {}
    for (gamma, alpha, beta), printed in TABLE_3.items():
        error = scheme(gamma=gamma, alpha=alpha, beta=beta).error
        shown = (np.format_float_positional(value).replace("-", "−") for value in (gamma, alpha, beta))
        name = "γ = {}, α = {}, β = {}".format(*shown)
        table[name] = {"Paper": f"{printed}%", "Here": f"{error:.3%}"}
    table["The last, with α tuned"] = {"Here": f"{scheme(gamma=1e-5, beta=-1e-6).error:.3%}"}
    table["All three tuned"] = {"Here": f"{scheme().error:.3%}"}
    table["All 48 parameters"] = {"Here": f"{full.error:.3%}"}
    return table


def digits_matched() -> int:
    """How many of Table 4's entries the paper's best tuning gives."""
    found = scheme(gamma=1e-5, alpha=-0.002, beta=-1e-6).gompertz_makeham()
    return sum(
        round(float(found[f"{row['from']} -> {row['to']}", name]), digits) == row[name]
        for _, row in TABLE_4.iterrows()
        for name, digits in (("gamma", 5), ("alpha", 3), ("beta", 2))
    )


def printed_rates() -> ms.Fit:
    return ms.known(
        {
            f"{origin} -> {to}": lambda age, g=gamma, a=alpha, b=beta: g + 10 ** (a * age + b)
            for origin, to, gamma, alpha, beta in TABLE_4.to_numpy()
        }
    )


def age_bands(users: float, draws: int) -> ms.Fit:
    """Assumed: each user is seen for a year, and every band has the same mix of levels."""
    sizes = [{level: users * band * share for level, share in ALL_AGES.items()} for band in BAND_SHARES]
    return ms.transition_matrix(BY_AGE, sample_size=sizes, draws=draws, seed=1)


def statistics(cost: ms.NPVDistribution) -> dict:
    quartiles = [cost.quantile(p) for p in (0.25, 0.5, 0.75)]
    return dict(zip(TABLE_9, [cost.mean(), cost.std(), *quartiles], strict=True))


def saving(target: Any, years: float, timing: str = "advance") -> ms.Estimate:
    return ms.level_saving(target, years=years, nominal=0.03, timing=timing)


def savings(cost: ms.Estimate) -> dict:
    return {
        f"{years} years": {
            "Paper, Table 7": printed,
            "Toward its 155,657": f"{saving(TABLE_9['Mean'], years):,.2f}",
            "With one more instalment": f"{saving(TABLE_9['Mean'], years + 1 / 12, 'arrears'):,.2f}",
            "Toward the age bands' cost": saving(cost, years),
        }
        for years, printed in TABLE_7.items()
    }


def premiums(fits: dict[str, ms.Fit]) -> dict:
    cover = CARE.replace(interest=0.03, premium_states=["autonomous"])
    return {
        f"Age {age}": {
            name: fit.life(state="autonomous", age=age).premium(cover) for name, fit in fits.items()
        }
        for age in (65, 70, 75, 80)
    }


def picture(lives: dict[str, ms.Life], costs: dict[str, ms.NPVDistribution]) -> Figure:
    figure, (left, right) = panels(2)
    survival = {name: life.survival(range(36)) for name, life in lives.items()}
    curves(left, survival, xlabel="Years from 65", ylabel="Chance of being alive")
    cdfs = {name: cost.cdf(np.linspace(0, 380_000, 77)) for name, cost in costs.items()}
    curves(right, cdfs, xlabel="Lifetime cost, euros", ylabel="Chance of at most this")
    right.set_xticks(range(0, 380_000, 100_000))
    return figure


def run(*, quick: bool = False) -> dict[str, Any]:
    draws = 50 if quick else 1000
    fits = {
        "Table 4's rates": printed_rates(),
        "Full calibration": ms.calibrate(MATRIX, family="makeham", start_age=65),
        "Age bands": age_bands(USERS, draws),
    }
    lives = {name: fit.life(state=AT_65, age=65) for name, fit in fits.items()}
    years = {name: life.expectancy() for name, life in lives.items()}
    costs = {name: life.npv(CARE) for name, life in lives.items()}
    smooth = ms.calibrate(BY_AGE, family="gompertz", start_age=65).life(state=AT_65, age=65)
    fewer = age_bands(USERS / 10, draws).life(state=AT_65, age=65)
    others = {"Age bands": lives["Age bands"], "A tenth of the users": fewer, "Smooth in age": smooth}
    return {
        "calibrations": calibrations(fits["Full calibration"]),
        "matched": digits_matched(),
        "years": {"Paper, Table 5": TABLE_5}
        | {name: {state: found[state] for state in TABLE_5} for name, found in years.items()},
        "costs": {"Paper, Table 9": TABLE_9} | {name: statistics(cost) for name, cost in costs.items()},
        "distance": f"{fits['Age bands'].distances()['largest_error'].max():.5f}",
        "savings": savings(costs["Age bands"].mean()),
        "premiums": premiums(fits),
        "assumptions": {
            name: {"Life expectancy": life.expectancy()["total"], "Mean cost": life.present_value(CARE)}
            for name, life in others.items()
        },
        "expectancy": years["Age bands"]["total"],
        "cost": costs["Age bands"].mean(),
        "saving": saving(costs["Age bands"].mean(), 30),
        "lives": picture(lives, costs),
    }

"""Fit, check, compare and price on a real panel. R's figures in in_r.csv were made by in_r.R."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from drawing import curves, panels
from matplotlib.figure import Figure

import msestimate as ms

IN_R = pd.read_csv(Path(__file__).with_name("in_r.csv"), index_col="name")
FROM_WELL = ["well -> mild", "well -> dead"]
FROM_ILL = ["mild -> well", "mild -> severe", "mild -> dead", "severe -> mild", "severe -> dead"]
FORMULAS = {"Constant": "~ 1", "Donor's age": "~ dage", "Age": "~ age", "Both ages": "~ age + dage"}
CARE = ms.Contract(
    annuity={"mild": 6_000, "severe": 36_000}, premium_states=["well"], interest=0.03
)  # assumed
DONOR = 30
TIMED = "Both ages, and time"


def cohort() -> ms.Panel:
    visits = ms.datasets.cav()
    return ms.Panel(
        visits.assign(visit_age=visits["age"]),  # a plain column, which holds until the next visit as in R
        subject="PTNUM",
        time="years",
        labels={1: "well", 2: "mild", 3: "severe", 4: "dead"},
        exact_entry=["dead"],
    )


def model(from_well: str) -> ms.MultiState:
    return ms.MultiState(dict.fromkeys(FROM_WELL, from_well) | dict.fromkeys(FROM_ILL, "~ 1"))


def patient(fit: ms.Fit, age: Any) -> Any:
    donor = {"dage": DONOR} if "dage" in fit.model.variables else None
    return fit.life(state="well", age=age, covariates=donor)


def beside_r(constant: ms.Fit) -> dict:
    life, rates = constant.life(state="well"), constant.rates()
    ours = {move: rates[move] for move in constant.model.transitions}
    table = {
        move: {"Here": "{:.4f} ({:.4f} to {:.4f})".format(float(rate), *rate.interval())}
        | {"R's msm": "{:.4f} ({:.4f} to {:.4f})".format(*IN_R.loc[move])}
        for move, rate in ours.items()
    }
    for name, found in (
        ("Life expectancy", life.expectancy()["total"]),
        ("Present value", life.present_value(CARE)),
        ("Premium", life.premium(CARE)),
    ):
        table[name] = {"Here": float(found), "R's msm": IN_R.loc[name, "estimate"]}
    return table


def with_age_held(formula: str, panel: ms.Panel) -> ms.Fit:
    """As msm does it. The fit rightly warns that age stands still, but only its likelihood is used."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column 'visit_age' moves with time", ms.FitWarning)
        return model(formula.replace(" age", " visit_age")).fit(panel)


def likelihoods(fits: dict[str, ms.Fit], panel: ms.Panel) -> dict:
    table = {}
    for name, formula in FORMULAS.items():
        held = with_age_held(formula, panel) if " age" in formula else fits[name]
        figures = {"R's msm": IN_R.loc[name, "estimate"], "Here, age held": -2 * held.loglik}
        figures["Here, age advancing"] = -2 * fits[name].loglik
        table[name] = {column: f"{figure:,.3f}" for column, figure in figures.items()}
    return table


def prices(fit: ms.Fit, age: float) -> dict:
    life = patient(fit, age)
    return {
        "Life expectancy": life.expectancy()["total"],
        "Premium a year": life.premium(CARE),
        "Present value of benefits": life.present_value(CARE),
        "Its 99.5% quantile": life.npv(CARE).quantile(0.995),
    }


def expectancy_picture(fits: dict[str, ms.Fit]) -> Figure:
    figure, ax = panels()
    years = {
        name: patient(fits[name], range(20, 70, 5)).expectancy()["total"] for name in (TIMED, "Constant")
    }
    curves(ax, years, xlabel="Age at the start, when well", ylabel="Life expectancy, years", ylim=(0, None))
    return figure


def run(*, quick: bool = False) -> dict[str, Any]:
    panel, draws = cohort(), 64 if quick else 1024
    fits = {name: model(formula).fit(panel, draws=draws) for name, formula in FORMULAS.items()}
    checks = fits["Both ages"].check(seed=1)
    checked, ax = panels()
    checks["prevalence"].plot(ax)

    # The checks point to the time since the transplant.
    fits[TIMED] = model("~ age + dage + bands(time, [5])").fit(panel, draws=draws)
    again = fits[TIMED].check(seed=1)
    ranking = ms.compare(fits)
    premiums = ms.compare_results(fits, lambda fit: patient(fit, 60).premium(CARE), weights=ranking)
    priced = {f"At {age}": prices(fits[TIMED], age) for age in ([60] if quick else [30, 60])}
    return {
        "beside_r": beside_r(fits["Constant"]),
        "likelihoods": likelihoods(fits, panel),
        "checks": {
            name: {"Both ages": check.verdict, TIMED: again[name].verdict} for name, check in checks.items()
        },
        "finding": checks["moves by time"].message,
        "ranking": {
            name: {
                "Coefficients": row["parameters"],
                "AIC above the best": f"{row['aic_diff']:.1f}",
                "Premium at 60": premiums[name],
            }
            for name, row in ranking.iterrows()
        },
        "prices": priced,
        "premium": priced["At 60"]["Premium a year"],
        "years": priced["At 60"]["Life expectancy"],
        "beyond": f"{priced['At 60']['Present value of benefits'].beyond_data:.0%}",
        "checked": checked,
        "expectancy": expectancy_picture(fits),
    }

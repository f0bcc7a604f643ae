"""A chronic disease from registers, after Akat, Selcuk-Kestel and Tank (2018): diabetes in Denmark."""

import math
from typing import Any

import numpy as np
import pandas as pd
from drawing import curves, panels
from matplotlib.figure import Figure

import msestimate as ms

TRANSITIONS = ["well -> diabetes", "well -> dead", "diabetes -> dead"]
SEXES = {"F": "Women", "M": "Men"}
AGE = 50
CURVE = "bs(age, df=5)"


def corrected_rates() -> dict:
    printed = pd.read_csv(ms.datasets.path("akat_rates")).query("table in ('TRH 2010', 'heart disease')")
    table = {}
    for name, men in printed.query("sex == 'male'").groupby("table"):
        fit = ms.life_table(men, abridged=False, closing="hold")
        for age, qx, rate in men[["age", "qx", "rate"]].to_numpy():
            right = fit.rates(age=age)["alive -> dead"]
            table[f"{name}, age {age:g}"] = {
                "q": qx,
                "Printed rate": rate,
                "Right rate": right,
                "Too high by": f"{rate / right - 1:z.1%}",
            }
    return table


def equation_2_9(onset: float = 0.02, death: float = 0.01, fatality: float = 0.05) -> dict:
    life = ms.known(dict(zip(TRANSITIONS, (onset, death, fatality), strict=True))).life(state="well")
    return {
        f"After {years} years": {
            "Equation 2.9": f"{math.exp(-onset * years):.4f}",
            "Right": f"{life.probabilities(years)['diabetes']:.4f}",
        }
        for years in (0, 10, 30)
    }


def cells_of(*sexes: str, since: int = 1996) -> ms.Exposures:
    """`trend` is the year as a plain number. Unlike the clock `time`, it stands still along a life."""
    cells = ms.datasets.dmepi_exposures(ages=(40, 98)).to_frame()
    cells = cells[cells["sex"].isin(sexes) & (cells["year"] >= since)]
    return ms.Exposures(cells.assign(trend=cells["year"] - 2016))


def burden(fit: ms.Fit, **who: Any) -> dict[str, ms.Estimate]:
    well, ill = (fit.life(state=state, age=AGE, covariates=who) for state in ("well", "diabetes"))
    years = well.expectancy()
    return {
        "Life expectancy": years["total"],
        "Years with diabetes": years["diabetes"],
        "Probability of ever having it": well.ever_reaches("diabetes"),
        "Years lost if it is already there": years["total"] - ill.expectancy()["total"],
    }


def rates_picture(fit: ms.Fit) -> Figure:
    figure, axes = panels(2, sharey=True)
    for ax, (sex, title) in zip(axes, SEXES.items(), strict=True):
        rates = fit.rates(age=np.arange(40.5, 99), covariates={"sex": sex, "year": 2016, "trend": 0})
        curves(
            ax,
            {move: rates[move] for move in TRANSITIONS},
            title=f"{title}, 2016",
            xlabel="Age",
            yscale="log",
        )
        crude = ms.occurrence_exposure(cells_of(sex, since=2016), by=["age"]).summary()["rate"]
        for move, line in zip(TRANSITIONS, ax.lines[:], strict=True):
            seen = crude[move][crude[move] > 0]
            ax.plot(seen.index + 0.5, seen, "o", ms=2, c=line.get_color())
    axes[0].set_ylabel("Rate a year")
    return figure


def by_glm(draws: int) -> dict[str, Any]:
    cells = cells_of("F", "M")
    formulas = {
        "Straight in age": "~ age + sex",
        "A curve for each sex": f"~ {CURVE} * sex",
        "And a level for each year": f"~ {CURVE} * sex + C(year)",
        "And a slope in age that drifts": f"~ {CURVE} * sex + C(year) + trend:age",
    }
    fits = {
        name: ms.MultiState(TRANSITIONS, formula=formula).fit(cells, family="quasi-poisson", draws=draws)
        for name, formula in formulas.items()
    }
    fit = list(fits.values())[-1]
    found = {
        f"{name}, {year}": burden(fit, sex=sex, year=year, trend=year - 2016)
        for sex, name in SEXES.items()
        for year in (1996, 2016)
    }
    return {
        "dispersion": {
            name: {move: f"{one.dispersion()['dispersion'][move]:.1f}" for move in TRANSITIONS}
            for name, one in fits.items()
        },
        "burden": found,
        "women": found["Women, 2016"]["Years with diabetes"],
        "men": found["Men, 2016"]["Years with diabetes"],
        "rates": rates_picture(fit),
    }


def by_cohort(draws: int) -> dict[str, Any]:
    """The year as a clock, so that a person meets the rates of each year in turn."""
    model = ms.MultiState(
        TRANSITIONS, formula=f"~ {CURVE} * sex + year + year:age", clocks={"year": "running"}
    )
    fit, table = model.fit(cells_of("F", "M"), family="quasi-poisson", draws=draws), {}
    for sex, name in SEXES.items():
        start = {"state": "well", "age": AGE, "covariates": {"sex": sex}, "clocks": {"year": 2016.5}}
        for basis, last in (("period", 2016.5), ("cohort, trend until 2036", 2036), ("cohort", None)):
            years = fit.life(**start, hold=last and {"year": last}).expectancy()
            table[f"{name}, {basis}"] = {
                "Life expectancy": years["total"],
                "Years with diabetes": years["diabetes"],
            }
    return {"cohort": table}


def years_ill(fit: ms.Fit, groups: str | None = None, **who: Any) -> ms.Estimate:
    return fit.life(state="well", age=AGE, covariates=who, groups=groups).expectancy()["diabetes"]


def by_pooling(draws: int, since: int) -> dict[str, Any]:
    women, years = cells_of("F", since=since), range(since, 2017)
    trend = f"~ {CURVE} + trend + trend:age"
    options = {"family": "negative-binomial", "seed": 1}
    whole = ms.MultiState(TRANSITIONS, formula=trend).fit(women, draws=draws, **options)
    apart = ms.MultiState(TRANSITIONS, formula=f"~ {CURVE} + C(year) + trend:age").fit(
        women, draws=draws, **options
    )
    partial = ms.MultiState(TRANSITIONS, formula=f"{trend} + (1 | year)").sample(women, **options)
    found = {
        "Complete pooling": {year: years_ill(whole, trend=year - 2016) for year in years},
        "No pooling": {year: years_ill(apart, trend=year - 2016, year=year) for year in years},
        "Partial pooling": {year: years_ill(partial, trend=year - 2016, year=year) for year in years},
    }
    figure, ax = panels()
    for shift, (name, by_year) in zip((-0.2, 0, 0.2), found.items(), strict=True):
        table = pd.concat([one.summary() for one in by_year.values()])
        arms = (table[["lower", "upper"]].sub(table["estimate"], axis=0)).abs().T
        ax.errorbar(np.add(years, shift), table["estimate"], arms, fmt="o", ls="", ms=3, label=name)
    ax.set(xlabel="Year of the rates", ylabel="Years with diabetes from 50", xticks=years[::4])
    ax.legend()
    spreads, unseen = partial.summary(), years_ill(partial, groups="new", trend=0)
    return {
        "pooled": {name: {year: by_year[year] for year in (2011, 2016)} for name, by_year in found.items()},
        "spreads": {
            move: {"Standard deviation between years": "{:.3f} ({:.3f} to {:.3f})".format(*row)}
            for move in TRANSITIONS
            for row in [spreads.loc[f"{move}: sd(Intercept | year)", ["estimate", "lower", "upper"]]]
        },
        "unseen": unseen,
        "converged": "converged" if partial.converged else "**did not converge**",
        "pooling": figure,
    }


def run(*, quick: bool = False) -> dict[str, Any]:
    draws = 64 if quick else 1000
    pooling = by_pooling(draws, since=2011 if quick else 1996)
    return {
        "corrected": corrected_rates(),
        "equation": equation_2_9(),
        **by_glm(draws),
        **by_cohort(draws),
        **pooling,
    }

"""Draw expectancy.svg from the fits that `msestimate run study.toml` saved."""

from pathlib import Path

from matplotlib.figure import Figure

import msestimate as ms

folder, ages = Path(__file__).parent, range(20, 70, 5)
figure = Figure(figsize=(6, 3.5), layout="constrained")
ax = figure.subplots()
for name, colour in (("constant", "#D55E00"), ("age", "#0072B2")):
    fit = ms.load(folder / "study-output" / f"{name}.nc")
    years = [fit.life(state="well", age=age).expectancy()["total"] for age in ages]
    ax.plot(ages, [float(total) for total in years], color=colour, label=f"Model {name}")
    ax.fill_between(
        ages, *zip(*(total.interval() for total in years), strict=True), color=colour, alpha=0.2, lw=0
    )
ax.set(xlabel="Age at the start, in state well", ylabel="Life expectancy, years (95% band)", ylim=(0, None))
ax.legend(frameon=False)
figure.savefig(folder / "expectancy.svg", metadata={"Date": None, "Creator": None})

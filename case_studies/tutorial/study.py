"""From counts to a contribution rate. README.md explains each step, and shows what it prints."""

# %% counts
import pandas as pd

import msestimate as ms

counts = pd.DataFrame(
    {
        "from": ["healthy", "healthy", "sick", "sick"],
        "to": ["sick", "dead", "healthy", "dead"],
        "events": [15, 5, 4, 3],  # the last three are assumed
        "exposure": [625, 625, 35, 35],
    }
)
exposures = ms.Exposures(counts)

# %% rates
crude = ms.occurrence_exposure(exposures, method="wald")
print(crude.summary().round(4))

# %% region
print(crude.equality_test("healthy -> dead", "sick -> dead"))
crude.region("healthy -> dead", "sick -> dead", method="likelihood").plot()

# %% fit
model = ms.MultiState(["healthy -> sick", "healthy -> dead", "sick -> healthy", "sick -> dead"])
fit = model.sample(exposures, seed=1)
print(fit.rates())

# %% future
member = fit.life(state="healthy")
print(member.expectancy(horizon=10))
member.probabilities(range(31)).plot()

# %% contribution
sick_pay = ms.Contract(annuity={"sick": 1}, premium_states=["healthy"], interest=0, term=10)
contribution = member.premium(sick_pay)
for_life = member.premium(sick_pay.replace(term=None))
print(contribution, for_life, sep="\n")

# %% money
cover = sick_pay.replace(annuity={"sick": 12_000}, interest=0.03, frequency=12, waiting=0.25)
print(member.premium(cover) / 12)

# %% qalys
rates = {"healthy -> sick": 0.1, "healthy -> dead": 0.01, "sick -> dead": 0.2}
quality = {"healthy": 1, "sick": 0.5}
people = ms.known(rates).life(state=["healthy", "sick"])
print(people["healthy"].expectancy())
print(people.qalys(quality))

# %% cure
curable = rates | {"sick -> healthy": 0.2}
cured = ms.known(curable).life(state=["healthy", "sick"])
print(cured.qalys(quality))
print(cured.causes_of_death(by="origin").sel(state="healthy"))

prolonged = ms.known(rates | {"sick -> dead": 0.04706}).life(state=["healthy", "sick"])
print(prolonged.qalys(quality))

# %% age
by_age = curable | {"healthy -> sick": lambda age: 0.1 if age < 30 else 0.5}
newborn = ms.known(by_age).life(state=["healthy", "sick"], age=0)
print(newborn.qalys(quality))

thirty = ms.known(by_age).life(state=["healthy", "sick"], age=30)
print(thirty.qalys(quality))

# %% gain
helped = member.scenario({"sick -> healthy": 2})
gain = helped.qalys(quality, horizon=10) - member.qalys(quality, horizon=10)
print(f"{gain:.2f} QALYs, from", "{:.2f} to {:.2f}".format(*gain.interval()))

"""Cohorts that a Markov model fits, or that break it in one way. It imports nothing of the package."""

import numpy as np
import pandas as pd

RATES = {"H -> S": 0.2, "H -> D": 0.05, "S -> H": 0.3, "S -> D": 0.25}


def lives(n, rng, *, rates=RATES, shape=1.0, slope=0.0, effect=0.0, frailty=0.0, years=8.0):
    """For each person: the age at entry, x of 0 or 1, and the time and state of each transition.

    Deaths rise by `slope` a year of age. Onset is multiplied by exp(`effect` · x), and onset and recovery by
    a lognormal `frailty`. A stay in S is Weibull with this `shape`. Waits invert their cumulative hazards.
    """
    for _ in range(n):
        age, x, own = rng.uniform(50, 70), int(rng.integers(2)), np.exp(frailty * rng.normal())
        path = [(0.0, "H")]
        while path[-1][0] < years and path[-1][1] != "D":
            (now, state), waits = path[-1], {}
            for name, rate in rates.items():
                if name[0] == state:
                    dies, wait = name[-1] == "D", rng.exponential() / rate
                    wait /= (
                        np.exp(slope * (age + now - 60))
                        if dies
                        else own * np.exp(effect * x * (state == "H"))
                    )
                    wait = np.log1p(slope * wait) / slope if dies and slope else wait
                    waits[name[-1]] = wait ** (1 / shape) if state == "S" else wait
            path.append((now + min(waits.values()), min(waits, key=waits.get)))
        yield age, x, path


def panel(n, seed, *, gaps=(0.5, 1.0, 2.0), when_sick=1.0, dated=True, errors=0.0, coded=0.0, **model):
    """Visits after random `gaps`, times `when_sick` after a record of S, until a last time from 3 to 8.

    A live state is recorded as the other with probability `errors`, or as "alive" with probability `coded`.
    """
    rng, rows = np.random.default_rng(seed), []
    for subject, (age, x, path) in enumerate(lives(n, rng, **model)):
        now, state, last = 0.0, "H", rng.uniform(3, 8)
        rows.append((subject, now, state, age, x))
        while state != "D" and now < last:
            now = min(now + rng.choice(gaps) * (when_sick if state == "S" else 1), last)
            entered, state = max(step for step in path if step[0] <= now)
            if state == "D":
                now = entered if dated else now
            elif rng.random() < errors:
                state = "HS"[state == "H"]
            elif rng.random() < coded:
                state = "alive"
            rows.append((subject, now, state, age + now, x))
    return pd.DataFrame(rows, columns=["subject", "time", "state", "age", "x"])


def histories(n, seed, **model):
    """Every transition, and a last row for those alive at a time from 3 to 8."""
    rng, rows = np.random.default_rng(seed), []
    for subject, (age, x, path) in enumerate(lives(n, rng, **model)):
        last = rng.uniform(3, 8)
        seen = [step for step in path if step[0] < last]
        seen += [(last, seen[-1][1])] * (seen[-1][1] != "D")
        rows += [(subject, time, state, age + time, x) for time, state in seen]
    return pd.DataFrame(rows, columns=["subject", "time", "state", "age", "x"])


def counts(n, seed, **model):
    """Those in H at entry, by x and their state one or four years later; and those then in S, a year on."""
    rng, rows = np.random.default_rng(seed), []
    for _, x, path in lives(n, rng, **model):
        gap = rng.choice([1.0, 4.0])
        first, second = (max(step for step in path if step[0] <= time)[1] for time in (gap, gap + 1))
        rows += [("H", first, gap, x), *[("S", second, 1.0, x)] * (first == "S")]
    return pd.DataFrame(rows, columns=["from", "to", "interval", "x"]).value_counts().reset_index()


def deaths(seed, *, hump=0.0, scatter=0.0, exposure=4000.0):
    """Gompertz deaths by age and region, with any `hump` about 60 and any gamma `scatter` of the cells."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": np.tile(np.arange(40, 90), 2), "region": np.repeat(["north", "south"], 50)})
    rate = 0.01 * np.exp(0.09 * (frame["age"] - 59.5) + hump * np.exp(-(((frame["age"] - 60) / 8) ** 2)))
    mixed = rng.gamma(scatter**-2, scatter**2, len(frame)) if scatter else 1.0
    return frame.assign(exposure=exposure, deaths=rng.poisson(exposure * rate * mixed))

"""Random formulas, well formed or not."""

import numpy as np
import pandas as pd

import msestimate as ms

TERMS = [
    "x", "age", "g", "C(k)", "x:g", "age * g", "I(x**2)", "log(age)", "bands(age, [60, 70])", "bs(age, df=4)",
    "I(g == 'a')", "`odd name`", "makeham(age)", "time",
]  # fmt: skip
POOLED = ["(1 | k)", "(1 + x | g)", "(1 | g/k)", "(x || k)", "s(age, df=5)"]
SCRAPS = [
    *"()[]{}|~+-*/:^,.=`'\"\\%#;@ \n\0é²", "**", "||", "->", "0", "1", "2", "-1", "1e999", "9" * 400,
    "df=", "None", "True", "lambda:", "np.", "__import__", ".real", "[0]", "%in%", "C(", "s(", "bs(", "I(",
    "knots=[", *TERMS, *POOLED,
]  # fmt: skip


def cells(seed=0):
    rng, n = np.random.default_rng(seed), 120
    frame = pd.DataFrame(
        {"age": rng.integers(40, 90, n), "x": rng.uniform(1, 2, n), "g": rng.choice(list("ab"), n)}
    )
    frame = frame.assign(k=rng.integers(3, size=n), time=rng.integers(5, size=n), exposure=1e4)
    frame["odd name"] = rng.normal(size=n)
    return ms.Exposures.from_deaths(frame.assign(deaths=rng.poisson(50 + np.exp(0.09 * frame.age))))


def mangled(rng):
    """A sum of valid terms, with up to three scraps put in or pieces cut out."""
    text = "~ " + " + ".join(rng.choice([*TERMS, *POOLED], rng.integers(1, 4)))
    for _ in range(rng.integers(4)):
        at, cut = rng.integers(len(text) + 1), rng.integers(3)
        text = text[:at] + SCRAPS[rng.integers(len(SCRAPS))] * int(rng.random() < 0.8) + text[at + cut :]
    return text


def accepted(n, seed):
    """How many of n formulas pass. Any error but the package's own comes through."""
    rng, data, passed = np.random.default_rng(seed), cells(), 0
    for _ in range(n):
        text = mangled(rng)
        try:
            ms.MultiState({"alive -> dead": text}).check(data)
        except (ms.ModelError, ms.DataError):
            continue
        except Exception as error:
            error.add_note(f"The formula was {text!r}")
            raise
        passed += 1
    return passed

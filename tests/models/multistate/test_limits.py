"""Each limit on a model refuses at once, in a process whose memory and time are capped."""

import subprocess
import sys

import pytest

from msestimate.core.size_limits import LIMITS

PRELUDE = """
import resource, time
import numpy as np, pandas as pd, msestimate as ms

def cells(n, **columns):
    return ms.Exposures.from_deaths(pd.DataFrame({"deaths": np.ones(n), "exposure": 10.0, **columns}))

def model(formula, **options):
    return ms.MultiState({"alive -> dead": formula}, **options)

def refuse(name, attempt):
    start = time.process_time()
    try:
        attempt()
    except ms.ModelError as error:
        print(name, time.process_time() - start, error, sep="\\t")

model("~ x").check(cells(3, x=[1, 2, 4]))
import msestimate.models.multistate.bayes.prior_predictive
import msestimate.models.multistate.mle.maximum_likelihood
import msestimate.models.multistate.bayes.sampling
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
n = np.arange
crossed = cells(9000, a=n(9000), b=n(9000))
"""
ATTEMPTS = {
    "states": "ms.MultiState([f'{i} -> {i + 1}' for i in range(5000)])",
    "transitions": "ms.MultiState([f'{i} -> {j}' for i in range(500) for j in range(i)])",
    "formula_characters": "model('~ x' + ' + x' * 10**6)",
    "formula_depth": "model('~ ' + '(' * 5000 + 'x' + ')' * 5000)",
    "formula_products": "model('~ ' + ' * '.join(f'x{i}' for i in range(60)))",
    "formula_terms": "model('~ ' + ' * '.join(f'x{i}' for i in range(11)))",
    "parameters": "model('~ C(a):C(b):C(c)').fit(cells(3000, a=n(3000), b=n(3000), c=n(3000)))",
    "design_cells": "model('~ C(a)').fit(cells(90_000, a=n(90_000) % 6000))",
    "group_effects": "model('~ (1 | a)').sample(cells(250_000, a=n(250_000)))",
    "dense_effects": "model('(1|a)+(1|b)').sample(crossed)",
    "drawn_values": "model('~ (1 | a)').sample(cells(900, a=n(900)), draws=10**6)",
    "simulated_lives": "ms.known({'a -> b': 1}).life(state='a').simulate(10**10)",
}


@pytest.fixture(scope="module")
def refusals():
    if sys.platform != "linux":
        pytest.skip("The cap on memory needs Linux.")
    script = PRELUDE + "\n".join(f"refuse({name!r}, lambda: {code})" for name, code in ATTEMPTS.items())
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return {line.split("\t")[0]: line.split("\t")[1:] for line in run.stdout.splitlines()}


@pytest.mark.parametrize("name", ATTEMPTS)
def test_past_a_limit_the_refusal_is_quick_and_names_it(refusals, name):
    seconds, message = refusals[name]
    assert f"The limit is {LIMITS[name].most:,} {LIMITS[name].what}" in message
    assert float(seconds) < 20

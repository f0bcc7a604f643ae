"""Whether the sampler's defaults converge on real cohorts, whatever the seed. Run by `make validate`."""

import pytest

import msestimate as ms

from cohorts import CAV_TRANSITIONS, cav_model, cav_panel

CASES = {
    "cav": lambda: (cav_model(), cav_panel()),
    "cav with age": lambda: (cav_model({"1 -> 2": "~ age + dage", "1 -> 4": "~ age"}), cav_panel()),
    "cav with sex everywhere": lambda: (ms.MultiState(CAV_TRANSITIONS, formula="~ sex"), cav_panel()),
    "psor": lambda: (
        ms.MultiState(["1 -> 2", "2 -> 3", "3 -> 4"], formula="~ ollwsdrt + hieffusn"),
        ms.Panel(ms.datasets.psor(), subject="ptnum", time="months", missing="drop"),
    ),
}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("case", CASES)
def test_the_defaults_converge(case, seed):
    model, panel = CASES[case]()
    posterior = model.sample(panel, seed=seed, progress=False)
    print(f"{case}, seed {seed}: {posterior.notes}")
    assert posterior.converged

"""Utilisation and the pool used, from claims whose payments are known."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

KNOWN = ms.known({"active -> claim": 0.05, "active -> dead": 0.02, "claim -> dead": 0.25})
CLAIMS = 200


def experience_of(paid):
    """Each policy has one claim, which lasts 400 days from a day in its third year."""
    names = [f"P{number}" for number in range(CLAIMS)]
    held = {
        "birth_date": "1950-01-01",
        "issue_date": "2010-01-01",
        "termination_date": None,
        "status": "active",
    }
    rows = {"start_date": "2012-01-11", "end_date": "2013-02-14", "paid": paid}
    files = (
        pd.DataFrame({"policy": names, "benefit": 365.25, **held}),
        pd.DataFrame({"policy": names, **rows}),
    )
    return ms.Experience(*files, end="2013-06-30", claim_paid="paid")


def test_utilisation_is_the_mean_share_drawn_and_its_error_reaches_the_premium():
    shares = np.random.default_rng(1).beta(6, 2, CLAIMS)
    # After 100 days of waiting, 256 days are paid in the third policy year and 44 in the fourth.
    experience = experience_of(shares * (256 * 1.1**2 + 44 * 1.1**3))
    terms = {"waiting": 100 / 365.25, "indexation": 0.1, "indexation_at": "anniversary"}
    found, error = experience.utilisation(KNOWN, benefit="benefit", **terms), shares.std(ddof=1) / CLAIMS**0.5
    assert float(found["claim"]) == pytest.approx(shares.mean(), rel=1e-3)
    assert found.summary()["sd"].item() == pytest.approx(error, rel=4 / 2000**0.5)
    life, cover = (
        KNOWN.life(state="active"),
        ms.Contract(annuity={"claim": 1}, premium_states=["active"], force=0.03),
    )
    premium = life.premium(cover.replace(utilisation=found))
    assert premium.values == pytest.approx(float(life.premium(cover)) * found["claim"].values)


def test_the_pool_used_is_in_money_of_the_issue_date():
    experience = experience_of(356 * 1.1**2 + 44 * 1.1**3)
    table = experience.in_force(indexation=0.1, indexation_at="anniversary")
    assert table["pool_used"].to_numpy() == pytest.approx(400, rel=1e-3)


def test_more_paid_than_was_available_is_refused():
    with pytest.raises(ms.DataError, match="2 times the amount available"):
        experience_of(800.0).utilisation(KNOWN, benefit="benefit")

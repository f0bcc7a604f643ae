import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msestimate as ms
from msestimate.inference.bayes.arviz_versions import load_arviz

from cohorts import CAV_TRANSITIONS, cav_model, cav_panel

# Written by the release that introduced each format, and never rewritten. The JSON files have what they gave.
SAVED = Path(__file__).with_name("saved")
EXPECTED = {
    name: entry
    for file in sorted(SAVED.glob("*.json"))
    for name, entry in json.loads(file.read_text()).items()
}


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return ms.load(folder / "fit.nc")


@pytest.mark.parametrize("name", EXPECTED)
def test_fits_saved_by_earlier_releases_open_whole_and_can_be_saved_again(name, tmp_path):
    expected, original = EXPECTED[name], ms.load(SAVED / name)
    for fit in (original, reloaded(original, tmp_path)):
        table = fit.life(**expected["life"]).expectancy().summary()[["estimate", "lower", "upper"]]
        assert table.to_numpy() == pytest.approx(np.array(expected["expectancy"]), rel=1e-6)
        assert (fit.method, list(fit.warnings)) == (expected["method"], expected["warnings"])
        assert json.loads(json.dumps(fit.summary().index.tolist())) == expected["parameters"]
        assert (fit.resamples and vars(fit.resamples)) == expected.get("resamples")


def test_an_aging_fit_of_format_2_keeps_the_statuses_of_its_parameters():
    with h5py.File(SAVED / "format2-aging-mle.nc") as file:
        written = json.loads(file.attrs["msestimate"])["aging"]["record"]["verdicts"]
    statuses = ms.load(SAVED / "format2-aging-mle.nc").summary()["status"]
    assert written
    assert {name: statuses[name] for name in written} == {name: one[0] for name, one in written.items()}


def test_a_loaded_fit_keeps_knots_levels_and_sharing_and_pairs_with_the_original(tmp_path):
    frame = ms.datasets.cav().assign(
        **{"donor age": lambda f: f.dage, "kind": lambda f: np.where(f.sex, "é", "m")}
    )
    common = "sqrt(`donor age`) + C(kind, reference='m')"
    formulas = cav_model(
        {"1 -> 2": f"~ {common} + bands(time, [5])", "1 -> 4": f"~ {common} + bs(age, df=3)"}
    ).formulas
    shared = {"sqrt(`donor age`)": "all", "C(kind, reference='m')": "all"}
    fit = ms.MultiState(formulas, shared=shared, shared_rates=["2 -> 1", "3 -> 2"]).fit(
        cav_panel(frame), draws=64
    )
    loaded = reloaded(fit, tmp_path)
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(fit.model))
    assert loaded.score(cav_panel(frame)) == fit.score(cav_panel(frame))
    rates = [
        each.rates(age=[40, 90], time=6, covariates={"donor age": 30, "kind": "é"}) for each in (fit, loaded)
    ]
    assert not (rates[0] - rates[1]).draws.any()


def test_a_rate_at_zero_keeps_its_bound(tmp_path):
    with pytest.warns(ms.FitWarning, match="boundary"):
        fit = ms.MultiState([*CAV_TRANSITIONS, "1 -> 5"]).fit(cav_panel())
    loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.rates().draws.equals(fit.rates().draws)
    assert loaded.warnings == fit.warnings


def test_arviz_reads_a_loaded_posterior_and_its_file():
    posterior = ms.load(SAVED / "format1-bayes.nc")
    assert (
        load_arviz()
        .from_netcdf(str(SAVED / "format1-bayes.nc"))
        .posterior["coefficient"]
        .equals(posterior.idata.posterior["coefficient"])
    )
    assert load_arviz().ess(posterior.idata)["coefficient"].to_numpy() == pytest.approx(
        posterior.summary().ess_bulk.to_numpy()
    )


def test_a_known_function_is_refused_and_leaves_an_earlier_file_alone(tmp_path):
    ms.known({"a -> b": 0.1}).save(tmp_path / "fit.nc")
    with pytest.raises(ms.ModelError, match="holds no code"):
        ms.known({"a -> b": lambda age: 0.1}).save(tmp_path / "fit.nc")
    assert float(ms.load(tmp_path / "fit.nc").rates()) == 0.1
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_a_newer_format_is_refused(tmp_path):
    ms.known({"a -> b": 0.1}).save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["msestimate"] = json.dumps({"format": 99, "version": "9.0"})
    with pytest.raises(ms.DataError, match=r"Upgrade to msestimate 9\.0"):
        ms.load(tmp_path / "fit.nc")


def test_files_that_are_damaged_foreign_or_absent_are_refused(tmp_path):
    whole = (SAVED / "format1-mle.nc").read_bytes()
    number = ms.load(SAVED / "format1-mle.nc")._sample[0][5, 1].tobytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "changed.nc").write_bytes(whole.replace(number, bytes(8)))
    (tmp_path / "text.nc").write_text("subject,time,state")
    xr.Dataset({"x": 1.0}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    for name in ("cut", "changed", "text", "foreign", "absent"):
        with pytest.raises(ms.DataError, match=f"{name}.nc"):
            ms.load(tmp_path / f"{name}.nc")


@pytest.mark.skipif(sys.platform == "win32", reason="The limit on a file's size needs Unix.")
def test_a_full_disk_is_an_error_and_leaves_the_earlier_file(tmp_path):
    import resource

    ms.known({"a -> b": 0.1}).save(tmp_path / "fit.nc")
    fit, limits = cav_model().fit(cav_panel()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert ms.load(tmp_path / "fit.nc").method == "known"


def test_a_file_names_the_libraries_that_wrote_it(tmp_path):
    ms.known({"a -> b": 0.1}).save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert json.loads(file.attrs["msestimate"])["libraries"]["numpy"] == np.__version__

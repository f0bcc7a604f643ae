import warnings

import pytest

from msestimate.core.errors import warn
from msestimate.study.warning_log import WarningLog


def test_a_warning_that_recurs_is_said_once_with_its_places():
    log = WarningLog()
    for place in ("Model a", "Model a", "Model a, life x", "Model ab"):
        with log.about(place):
            warn("Few events.")
    assert list(log) == ["Model a; Model ab: Few events."]


def test_a_filter_that_ignores_warnings_cannot_keep_them_out_of_the_report():
    log = WarningLog()
    with warnings.catch_warnings(action="ignore"), log.about("Model a"):
        warn("Few events.")
    assert list(log) == ["Model a: Few events."]


def test_other_warnings_take_their_usual_course():
    log = WarningLog()
    with pytest.warns(RuntimeWarning, match="overflow"), log.about("Model a"):
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    assert list(log) == []

"""A long run of the readers' round trips and fuzz."""

import pytest

from reader_fuzz import TRIALS


@pytest.mark.parametrize("trial", TRIALS)
def test_many_seeded_trials_of_the_readers(trial, tmp_path):
    for seed in range(60, 3000):
        trial(seed, tmp_path)

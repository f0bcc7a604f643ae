import pytest

from reader_fuzz import TRIALS


@pytest.mark.parametrize("trial", TRIALS)
def test_seeded_trials_of_the_readers(trial, tmp_path):
    for seed in range(60):
        trial(seed, tmp_path)

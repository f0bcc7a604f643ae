"""A long run of the readers' round trips and fuzz."""

import pytest

from reader_fuzz import FUZZERS


@pytest.mark.parametrize("fuzzer", FUZZERS)
def test_many_seeded_fuzz_cases_of_the_readers(fuzzer, tmp_path):
    for seed in range(60, 3000):
        fuzzer(seed, tmp_path)

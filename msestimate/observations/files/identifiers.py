"""Identifiers by the million: their one spelling, and a whole number for each to sort and match them by."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Ints
from msestimate.observations.files import columns
from msestimate.observations.files.parsing.numbers_and_missing import MISSING_WORDS, type_columns
from msestimate.observations.files.reading_options import Options

_PLAIN = r"^[A-Za-z0-9][A-Za-z0-9_/:-]*$"  # an identifier that no rule of spelling changes
_WHOLE_NUMBER = r"^(0|[1-9][0-9]{0,17})$"


def spelt(cells: Any, name: str, separator: str | None, options: Options) -> Any:
    """Arrow's strings in their one spelling, or null. A `separator` says that they are a text file's."""
    import pyarrow
    from pyarrow import compute

    words = pyarrow.array([*MISSING_WORDS, *(options.missing_values or ())])
    plain = compute.and_not(compute.match_substring_regex(cells, _PLAIN), compute.is_in(cells, words))
    odd = np.flatnonzero(~plain.fill_null(True).to_numpy(zero_copy_only=False))
    if not len(odd):
        return cells
    names = cells.fill_null("").to_numpy(zero_copy_only=False)
    frame = pd.DataFrame({name: names[odd]}, dtype=object)
    if separator or options.missing_values is not None:
        frame = type_columns(frame, [name], options, separator or ",").frame
    codes, texts = columns.as_names(frame[name])
    names[odd] = np.array([*texts, ""], dtype=object)[codes]
    return pyarrow.array(names, pyarrow.string(), mask=names == "")


@dataclass(frozen=True)
class Identifiers:
    """By row. A key is the identifier itself if that is a whole number, and otherwise a 64-bit hash."""

    names: Any  # Arrow's chunked array
    keys: Ints
    missing: Flags

    @classmethod
    def read(cls, blocks: Iterable[Any], name: str, separator: str | None, options: Options) -> "Identifiers":
        import pyarrow

        names = pyarrow.chunked_array([_names(block, name, separator, options) for block in blocks])
        keys = np.concatenate([_keys(chunk) for chunk in names.chunks])
        return cls(names, keys, names.is_null().to_numpy(zero_copy_only=False))

    def at(self, rows: Ints) -> pd.Series:
        found: pd.Series = self.names.take(rows).to_pandas(integer_object_nulls=True)
        return found


def _names(cells: Any, name: str, separator: str | None, options: Options) -> Any:
    import pyarrow
    from pyarrow import compute

    if pyarrow.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pyarrow.types.is_integer(cells.type) and options.missing_values is None:
        return cells
    if pyarrow.types.is_floating(cells.type):  # Arrow would write a long one with an exponent
        numbers = compute.if_else(compute.is_nan(cells), None, cells).to_pylist()
        cells = pyarrow.array([None if number is None else f"{number:.17g}" for number in numbers])
    return spelt(cells.cast(pyarrow.string()), name, separator, options)


def _keys(names: Any) -> Ints:
    import pyarrow
    from pyarrow import compute

    texts = None if pyarrow.types.is_integer(names.type) else names.fill_null("0")
    if texts is None:
        numbers = names.fill_null(0).to_numpy()
        if numbers.min(initial=0) >= 0 and numbers.max(initial=0) < 10**18:
            return np.asarray(numbers, dtype=np.int64)
        texts = names.cast(pyarrow.string()).fill_null("0")
    whole = compute.match_substring_regex(texts, _WHOLE_NUMBER)
    keys = compute.if_else(whole, texts, "0").cast(pyarrow.int64()).to_numpy().copy()
    others = compute.invert(whole)
    hashes = pd.util.hash_array(texts.filter(others).to_numpy(zero_copy_only=False), categorize=False)
    keys[others.to_numpy(zero_copy_only=False)] = hashes.view(np.int64)
    return np.asarray(keys)

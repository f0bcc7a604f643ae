"""Binary formats, whose columns have types already: Parquet, Arrow, Polars, Stata, SAS, SPSS and R."""

import io
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError, quoted
from msestimate.core.size_limits import check_limit
from msestimate.core.state_names import name_of
from msestimate.observations.files.formats.archives import TOO_LARGE
from msestimate.observations.files.formats.library_errors import (
    FrameAndNotes,
    import_optional,
    reading_errors,
)
from msestimate.observations.files.reading_options import Options, choose_part, option

_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
_R = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")


def read_binary(raw: bytes, name: str, path: str, options: Options) -> FrameAndNotes | None:
    """The table and notes, or None if the file is in none of these formats."""
    old_stata = name.lower().endswith(".dta") and raw[1:3] in (b"\1\1", b"\2\1")
    formats: list[tuple[bool, str, Callable[[bytes, str, Options], FrameAndNotes]]] = [
        (raw.startswith(b"PAR1") and b"\0" in raw, "a Parquet file", _parquet),
        (raw.startswith(b"ARROW1\0"), "an Arrow file", _feather),
        (raw.startswith(b"<stata_dta>") or old_stata, "a Stata file", _stata),
        (raw.startswith((_SAS, b"HEADER RECORD*******")), "a SAS file", _readstat),
        (raw.startswith((b"$FL2", b"$FL3")), "an SPSS file", _readstat),
        (raw.startswith(_R), "an R data file", _r),
    ]
    for fits, kind, read in formats:
        if fits:
            with reading_errors(path, kind), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about the libraries' own conversions, which notes cover
                return read(raw, path, options)
    return None


def is_arrow(source: object) -> bool:
    """Whether this is a table of Polars, Arrow or another library with Arrow's interface."""
    lazy = type(source).__name__ == "LazyFrame" and hasattr(source, "collect")
    return not isinstance(source, pd.DataFrame | pd.Series) and (
        lazy or hasattr(source, "__arrow_c_stream__")
    )


def from_arrow(source: Any) -> pd.DataFrame:
    import pyarrow

    with reading_errors(f"This {type(source).__name__}", "a table"):
        table = pyarrow.table(source.collect() if hasattr(source, "collect") else source)
        for i, column in enumerate(table.schema):
            if pyarrow.types.is_decimal(column.type):
                table = table.set_column(i, column.name, table[i].cast("string").cast("float64"))
            elif pyarrow.types.is_dictionary(column.type):  # pandas takes neither unsigned codes nor views
                own = pyarrow.dictionary("int32", pyarrow.string(), column.type.ordered)
                textual = "string" in str(column.type.value_type)
                table = table.set_column(i, column.name, table[i].cast(own) if textual else table[i])
        nested = [column.name for column in table.schema if pyarrow.types.is_nested(column.type)]
        # As floats, long identifiers beside a missing one would be rounded into one another.
        frame = table.drop_columns(nested).to_pandas(date_as_object=False, integer_object_nulls=True)
    unnamed_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    return frame.reset_index(drop=unnamed_numbers or bool(set(frame.index.names) & set(frame.columns)))


def _parquet(raw: bytes, path: str, options: Options) -> FrameAndNotes:
    import pyarrow
    from pyarrow import parquet

    file = parquet.ParquetFile(pyarrow.BufferReader(raw))
    groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
    check_limit("table_cells", sum(group.num_rows * group.num_columns for group in groups), TOO_LARGE)
    check_limit("expanded_bytes", sum(group.total_byte_size for group in groups), TOO_LARGE)
    return from_arrow(file.read(use_threads=False)), []


def _feather(raw: bytes, path: str, options: Options) -> FrameAndNotes:
    import pyarrow
    from pyarrow import dataset

    file = dataset.IpcFileFormat().make_fragment(pyarrow.py_buffer(raw))
    check_limit("table_cells", file.count_rows() * len(file.physical_schema), TOO_LARGE)
    table = file.to_table(use_threads=False)
    table.validate(full=True)
    return from_arrow(table), []


def _stata(raw: bytes, path: str, options: Options) -> FrameAndNotes:
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        attached = dict(zip(frame.columns, reader._lbllist, strict=True))
    return _labelled(frame, {name: sets[one] for name, one in attached.items() if one in sets}, options)


def _readstat(raw: bytes, path: str, options: Options) -> FrameAndNotes:
    spss = raw.startswith(b"$FL")
    library = import_optional("pyreadstat", path, "an SPSS file" if spss else "a SAS file")
    read = library.read_sav if spss else library.read_sas7bdat if raw.startswith(_SAS) else library.read_xport
    _, metadata = read(io.BytesIO(raw), metadataonly=True, encoding=options.encoding)
    check_limit("table_cells", (metadata.number_rows or 0) * metadata.number_columns, TOO_LARGE)
    frame, metadata = read(io.BytesIO(raw), encoding=options.encoding)
    return _labelled(frame, metadata.variable_value_labels, options)


def _labelled(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], options: Options
) -> FrameAndNotes:
    """Labels in place of codes, in each column where every code has a label of its own."""
    whole, partly = [], []
    for name, own in labels.items() if options.value_labels else ():
        codes = sorted(frame[name].dropna().unique().tolist())
        texts = [own.get(code) for code in codes]
        if None not in texts and len(set(texts)) == len(texts):
            frame[name] = pd.Categorical(frame[name], codes).rename_categories(texts)
            whole.append(name)
        elif used := [f"{name_of(code)} is {own[code]!r}" for code in codes if code in own]:
            partly.append(
                f"Column {name!r} keeps its numbers, though its labels say that {', '.join(used[:5])}."
            )
    note = f"Read the value labels of {quoted(whole)}. For the codes, pass {option('value_labels', False)}."
    return frame, [note] * bool(whole) + partly


def _r(raw: bytes, path: str, options: Options) -> FrameAndNotes:
    rdata = import_optional("rdata", path, "an R data file")
    parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _r_times,
        "difftime": lambda spans, metadata: pd.to_timedelta(
            _floats(spans) * _SECONDS[metadata["units"][0]], unit="s"
        ),
    }
    remedy = "In R, save the table alone, with saveRDS(as.data.frame(x), file)."
    try:
        found = rdata.conversion.convert(parsed, classes, default_encoding=options.encoding or "utf-8")
    except (ValueError, NotImplementedError):
        raise DataError(f"{path} holds an R object that cannot be read. {remedy}") from None
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): _r_frame(one) for name, one in objects.items() if getattr(one, "ndim", 0) == 2}
    if not frames:
        raise DataError(f"{path} holds no data frame. {remedy}")
    name = choose_part(path, list(frames), options.sheet, "sheet", "data frame")
    return frames[name], [f"Read the data frame {name!r}."] * (len(frames) > 1)


_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def _floats(values: Any) -> Any:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _r_times(seconds: Any, metadata: Mapping[str, Any]) -> Any:
    zone = str(metadata["tzone"][0]) if "tzone" in metadata else ""
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone or "UTC")


def _r_frame(table: Any) -> pd.DataFrame:
    """A data frame or a matrix, with any row names as its first column."""
    frame = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
    numbered = all(str(name).isdecimal() for name in frame.index[:100])
    square = set(map(str, frame.index[:100])) <= set(map(str, frame.columns))
    if numbered and not square:
        return frame.reset_index(drop=True)
    return frame.rename_axis(index="(column 1)", columns=None).reset_index()

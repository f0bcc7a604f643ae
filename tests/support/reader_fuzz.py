"""Seeded fuzzing of the readers: round trips must be exact, and damaged files must be refused cleanly."""

import contextlib
import datetime
import random
import warnings

import numpy as np
import pandas as pd

import msestimate as ms

import saved_forms as forms

PIECES = [
    *',;\t|"\n\r .-+/:<>#0179eé\0',
    *[
        "NA",
        "Total",
        "1e999",
        "inf",
        "1,234",
        "0,5",
        "110+",
        "31/12/99",
        "Jan",
        "9" * 30,
        "\n\n",
        "sep=",
        "٣",
        "²",
    ],
    *["0001-01-01", "9999-12-31", "20200230", "45000", "True", "<Axis>", "</Y>", "Table # ,3", "-1", "1-4"],
]
_READINGS = [None] * 6 + [
    *({"decimal": mark} for mark in ".,"),
    *({"dates": form} for form in ("excel", "day-first")),
    *[
        {"header": 2},
        {"separator": "space"},
        {"missing_values": [0, "a"]},
        {"sheet": 2},
        {"encoding": "utf-16"},
    ],
]


@contextlib.contextmanager
def only_own_errors(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ms.FitWarning)
        try:
            yield
        except (ms.DataError, ms.ModelError):
            pass
        except Exception as error:
            error.add_note(f"The input was {case!r:.900}")
            raise


def damaged(rng, raw):
    raw = bytearray(raw)
    for _ in range(rng.randint(1, 3)):
        at, choice = rng.randrange(len(raw) + 1), rng.random()
        if choice < 0.6:
            raw[at : at + rng.choice([0, 1, 1, 4])] = rng.choice(PIECES).encode()
        elif choice < 0.8:
            del raw[at : at + rng.choice([1, 3, 30, 10**6])]
        else:
            raw[at : at + 1] = bytes([rng.randrange(256)])
    return bytes(raw)


def damage_a_kind(seed, folder):
    """A damaged text file, or a table with odd cells, through the class or function that reads it."""
    rng = random.Random(seed)
    table, figures = forms.KINDS[rng.choice(list(forms.KINDS))]
    if rng.random() < 0.5:
        table = table.astype(object)
        for _ in range(rng.randint(1, 3)):
            table.iloc[rng.randrange(len(table)), rng.randrange(table.shape[1])] = rng.choice(
                [*PIECES[20:], None]
            )
        raw = forms.text(table).encode()
    else:
        raw = damaged(rng, forms.TEXT_FORMS[rng.choice(list(forms.TEXT_FORMS))](table))
    (folder / "data").write_bytes(raw)
    with only_own_errors(raw):
        figures(folder / "data")


def damage_a_format(seed, folder):
    rng, path = random.Random(seed), folder / "data"
    published = [forms.xtbml(forms.SELECT, forms.ULTIMATE), forms.SOA_EXPORT, forms.HMD_DEATHS]
    if rng.random() < 0.5:
        raw = rng.choice(published).encode()
    else:
        raw = forms.FORMS[rng.choice(list(forms.FORMS))](forms.KINDS["panel"][0], path)
    path.write_bytes(raw := damaged(rng, raw))
    (folder / "exposure").write_text(forms.HMD_EXPOSURE)
    reading = rng.choice(_READINGS)
    for read in (
        lambda: ms.Panel(path, reading=reading),
        lambda: ms.life_table(path, where={"issue_age": 60}, reading=reading),
        lambda: ms.Exposures.from_hmd(path, folder / "exposure"),
    ):
        with only_own_errors((raw, reading)):
            read()


def garble_cells(seed, folder):
    """Random text, as dates and as age groups."""
    rng = random.Random(seed)
    parts = [*PIECES, *"-/. " * 4, *["2020", "12", "03", "31", "May", "10:30", "pm", "to", "under"] * 3]
    texts = ["".join(rng.choices(parts, k=rng.randint(1, 6))) for _ in range(2)]
    reading = rng.choice(_READINGS)
    with only_own_errors((texts, reading)):
        times = [*texts[: rng.randint(1, 2)], "13/01/2020", "14/01/20", "2020-01-15"]
        ms.Panel(pd.DataFrame({"subject": 1, "time": times, "state": "a"}), reading=reading)
    with only_own_errors(texts):
        ms.Exposures.from_deaths(
            pd.DataFrame({"age": [*texts, "1-4"], "deaths": 1, "exposure": 2}), age="age"
        )


def round_trip_numbers(seed, folder):
    """However numbers are written, they come back exactly or are refused, and never as other numbers."""
    rng = random.Random(seed)
    decimal, thousands = rng.choice([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")])
    digits, n = rng.choice([0, 1, 2, 3, 5]), rng.randint(1, 6)
    values = [round(10 ** rng.uniform(0, 7), digits) for _ in range(n)]
    spelt = [f"{value:,.{digits}f}".translate({44: thousands, 46: decimal}) for value in values]
    separator = rng.choice(";\t|" if thousands == "." or decimal == "," else ",;\t|")
    table = pd.DataFrame(
        {"deaths": 1, "exposure": spelt, "town": rng.choices(["Zürich", "a, b", "x y"], k=n)}
    )
    title = rng.choice(["", "Deaths, 2020\n", "Deaths\n\nRun: today\n"])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    (folder / "data").write_bytes((title + forms.text(table, sep=separator)).encode(encoding))
    try:
        read = ms.Exposures.from_deaths(folder / "data")
    except ms.DataError as error:
        assert "'decimal'" in str(error), (seed, error)  # noqa: PT017
        read = ms.Exposures.from_deaths(folder / "data", reading={"decimal": decimal})
    assert read.to_frame()["exposure"].tolist() == values, seed
    assert ms.read_file(folder / "data")["town"].tolist() == table["town"].tolist(), seed


def round_trip_dates(seed, folder):
    rng = random.Random(seed)
    form = rng.choice(
        ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"]
    )
    days = sorted(rng.sample(range(9000), rng.randint(2, 8)))
    times = [(datetime.date(1995, 1, 1) + datetime.timedelta(day)).strftime(form) for day in days]
    table = pd.DataFrame({"subject": 1, "time": times, "state": "a"})
    try:
        panel = ms.Panel(table)
    except ms.DataError as error:
        assert "'dates'" in str(error), (seed, error)  # noqa: PT017
        panel = ms.Panel(table, reading={"dates": "day-first" if form.startswith("%d") else "month-first"})
    np.testing.assert_allclose(panel._records.time * 365.25, np.subtract(days, days[0]), err_msg=str(times))


FUZZERS = [damage_a_kind, damage_a_format, garble_cells, round_trip_numbers, round_trip_dates]

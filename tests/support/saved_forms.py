"""Small samples of each kind of data, and the forms in which people save them."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd

import msestimate as ms

RATES = {"well -> sick": 0.1, "sick -> well": 0.2, "well -> dead": 0.05, "sick -> dead": 0.3}
STATES = ["well", "sick", "dead"]


def frame(text, dates=()):
    return pd.read_csv(
        io.StringIO(text.replace(" ", "\n")), dtype={"subject": str, "pattern": str}, parse_dates=list(dates)
    )


def scored(panel):
    return [ms.known(RATES).score(panel), panel.summary()["subjects"], np.nansum(panel._records.age)]


def cells(data):
    return data.to_frame().select_dtypes("number").to_numpy(float).ravel()


def rates(fit):
    return fit.table().to_numpy().ravel()


# Each kind has a table, and a way from a source to figures.
KINDS = {
    "panel": (
        frame(
            "subject,time,state,age 007,2019-01-15,well,60.5 007,2020-03-02,sick,61.6 007,2021-11-23,dead, "
            "7,2019-02-03,well,71.25 7,2020-06-30,well,72.7 José,2018-05-05,sick,80 "
            "José,2019-07-19,well,81.2",
            ["time"],
        ),
        lambda source: scored(ms.Panel(source, exact_entry=["dead"])),
    ),
    "wide": (
        frame("subject,w1,w2,w3,died 1,well,sick,,3.5 2,well,well,well, 3,sick,,well,"),
        lambda s: scored(ms.Panel.from_wide(s, states=["w1", "w2", "w3"], times=[0, 2, 4], death="died")),
    ),
    "spells": (
        frame(
            "subject,start,stop,state,to 1,2019-01-15,2020-02-03,well,sick 1,2020-02-03,2021-06-25,sick,dead "
            "2,2018-04-01,2022-12-31,well,",
            ["start", "stop"],
        ),
        lambda source: scored(ms.Panel.from_spells(source)),
    ),
    "events": (
        frame(
            "birth,entry,onset,death 1940-03-14,2010-01-05,2012-06-20,2015-02-02 1951-11-02,2011-07-01,, "
            "1933-01-30,2010-09-09,,2013-03-18",
            ["birth", "entry", "onset", "death"],
        ),
        lambda s: scored(
            ms.Panel.from_events(
                s, birth="birth", onset="onset", death="death", end="2020-12-31", states=STATES
            )
        ),
    ),
    "exposures": (
        frame(
            "from,to,age,events,exposure well,dead,<1,6,12625.5 well,dead,1-4,1204,91000 "
            "well,dead,5+,22,435.75"
        ),
        lambda source: cells(ms.Exposures(source)),
    ),
    "deaths": (
        frame("age,deaths,exposure 60,12,12080.5 61,1015,113500 62,17,9990"),
        lambda source: cells(ms.Exposures.from_deaths(source)),
    ),
    "counts": (
        frame("from,to,count,interval 1,1,1280,0.5 1,2,15,0.5 2,2,30,1 2,3,9,1"),
        lambda source: cells(ms.Counts(source, interval="interval")),
    ),
    "square": (
        frame("from,well,sick,dead well,280,15,5 sick,4,30,9"),
        lambda source: cells(ms.Counts.from_matrix(source)),
    ),
    "register": (
        frame("subject,year 01,2007 01,2008 01,2009 1,2007 1,2009 C,2007"),
        lambda source: cells(ms.Register(source).to_counts()),
    ),
    "patterns": (
        frame("pattern,count 111,500 110,60 011,90"),
        lambda source: cells(ms.Register.from_patterns(source, first_year=2007).to_counts()),
    ),
    "life table": (frame("age,qx 97,0.375 98,0.95 99,1"), lambda source: rates(ms.life_table(source))),
    "rate table": (
        frame("from,to,age,rate well,dead,60,0.01 well,dead,61,0.015 sick,dead,60,0.1 sick,dead,61,0.125"),
        lambda source: rates(ms.rate_table(source)),
    ),
    "matrix": (
        frame("from,well,sick,dead well,0.8,0.15,0.05 sick,0.1,0.7,0.2 dead,0,0,1"),
        lambda source: np.ravel(ms.transition_matrix(source).rates().point),
    ),
    "split": (
        frame("age,mortality,prevalence 60,0.01,0.1 61,0.015,0.125"),
        lambda source: rates(ms.split_mortality(source, ratio=2)),
    ),
}


def text(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def grouped(table, thousands, decimal, sep):
    def spelt(number):
        return "" if pd.isna(number) else f"{number:,}".translate({44: thousands, 46: decimal})

    numeric = [name for name in table.select_dtypes("number") if name != "year"]
    return text(table.assign(**{name: table[name].astype(float).map(spelt) for name in numeric}), sep=sep)


def titled(table):
    pad = "," * (table.shape[1] - 1)
    return (
        f"Claims by year{pad}\nExported:,2024-05-01{pad[1:]}\n\n{text(table)}{pad}\nSource: our own records\n"
    )


def written(write):
    def form(table, path):
        buffer = io.BytesIO()
        write(table, buffer)
        return buffer.getvalue()

    return form


def workbook(table, buffer):
    with pd.ExcelWriter(buffer, engine="openpyxl") as book:
        table.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["B1"] = "Claims by year"
        book.book.create_sheet("Empty")


def opendocument(table, buffer):
    def cell(value):
        if isinstance(value, int | float) and not pd.isna(value):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        shown = "" if pd.isna(value) else str(value).replace("<", "&lt;")
        return f'<table:table-cell office:value-type="string"><text:p>{shown}</text:p></table:table-cell>'

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>"
        for row in (table.columns, *table.astype(object).to_numpy())
    )
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<x><table:table table:name="Data">{rows}</table:table></x>')


def zipped(table, buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/data.csv", text(table))
        archive.writestr("__MACOSX/._data.csv", "x")


def tarred(table, buffer):
    content = text(table).encode()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        entry = tarfile.TarInfo("data.csv")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))


def zstd(table, path):
    import pyarrow

    return pyarrow.compress(text(table).encode(), "zstd", asbytes=True)


def plain(table):
    """Text as the older libraries want it."""
    return table.assign(**{n: c.astype(object).fillna("") for n, c in table.items() if c.dtype.kind == "O"})


def readstat(writer):
    def form(table, path):
        import pyreadstat

        getattr(pyreadstat, writer)(plain(table), str(path))
        return path.read_bytes()

    return form


def r_file(writer):
    def form(table, path):
        import rdata

        table = plain(
            table.assign(**{n: c.dt.strftime("%Y-%m-%d") for n, c in table.select_dtypes("datetime").items()})
        )
        table.columns = table.columns.astype(object)
        getattr(rdata, writer)(path, table if writer == "write_rds" else {"data": table})
        return path.read_bytes()

    return form


TEXT_FORMS = {
    "utf-8 with a mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: text(t).encode("utf-16-le"),
    "windows": lambda t: text(t).replace("\n", "\r\n").encode("cp1252"),
    "german": lambda t: text(t, sep=";", decimal=",", date_format="%d.%m.%Y").encode("cp1252"),
    "american": lambda t: text(t, sep="|", date_format="%m/%d/%Y", na_rep="NULL").encode(),
    "month names": lambda t: text(t, date_format="%B %d, %Y", na_rep="N/A").encode(),
    "sas dates": lambda t: text(t, date_format="%d%b%Y", na_rep=".").encode(),
    "spaces": lambda t: text(t, sep=" ", na_rep="NA").replace(" ", "   ").encode(),
    "declared separator": lambda t: ("sep=;\n" + text(t, sep=";")).encode(),
    "thousands": lambda t: grouped(t, ",", ".", ",").encode(),
    "thousands with points": lambda t: grouped(t, ".", ",", ";").encode(),
    "thousands with spaces": lambda t: grouped(t, "\u202f", ",", "\t").encode(),
    "titles and footnotes": lambda t: titled(t).encode(),
    "capital headers": lambda t: text(t.rename(columns=lambda name: f" {name.upper()} ")).encode(),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "bzip2": lambda t: bz2.compress(text(t).encode()),
    "xz": lambda t: lzma.compress(text(t).encode()),
}
FORMS = {name: lambda table, path, form=form: form(table) for name, form in TEXT_FORMS.items()} | {
    "zstd": zstd,
    "zip": written(zipped),
    "tar": written(tarred),
    "excel": written(workbook),
    "opendocument": written(opendocument),
    "parquet": written(lambda table, buffer: table.to_parquet(buffer)),
    "feather": written(lambda table, buffer: table.to_feather(buffer)),
    "stata": written(lambda table, buffer: plain(table).to_stata(buffer, write_index=False, version=118)),
    "spss": readstat("write_sav"),
    "sas transport": readstat("write_xport"),
    "rds": r_file("write_rds"),
    "rdata": r_file("write_rda"),
}


def saved(table, form, folder):
    """The file has no extension, since its content must tell its format."""
    path = folder / "data"
    path.write_bytes(FORMS[form](table, path))
    return path


def xtbml(*parts, content="Insured Lives Mortality", scaling=0, name="Example"):
    """Each part is its axes' names, and a dict of values or of such dicts. "Duration=3" has one point."""

    def axis_of(text):
        axis, _, point = text.partition("=")
        bounds = f"<MinScaleValue>{point}</MinScaleValue><MaxScaleValue>{point}</MaxScaleValue>" * bool(point)
        return f'<AxisDef id="{axis}"><AxisName>{axis}</AxisName>{bounds}</AxisDef>'

    def values(given):
        if isinstance(next(iter(given.values())), dict):
            return "".join(f'<Axis t="{at}">{values(inner)}</Axis>' for at, inner in given.items())
        return "<Axis>" + "".join(f'<Y t="{at}">{value}</Y>' for at, value in given.items()) + "</Axis>"

    tables = "".join(
        f"<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor>"
        + "".join(map(axis_of, axes))
        + f"</MetaData><Values>{values(given)}</Values></Table>"
        for axes, given in parts
    )
    about = f"<ContentType>{content}</ContentType><TableName>{name}</TableName>"
    about = f"<ContentClassification>{about}</ContentClassification>"
    return f'<?xml version="1.0"?>\n<XTbML>{about}{tables}</XTbML>'


SELECT = (["Age", "Duration"], {60: {1: 0.1, 2: 0.2}, 61: {1: 0.15, 2: 0.25}, 62: {1: "", 2: 0.3}})
ULTIMATE = (["Age"], {62: 0.4, 63: 0.5, 64: 0.6, 65: 1})
SOA_EXPORT = """Table Name:,"Example – Select"
Table Identity:,1
Content Type:,Insured Lives Mortality

Table # ,1
Scaling Factor:,0
"Row, Column (if applicable)->AxisName:",Age,Duration

Row\\Column,1,2
60,0.1,0.2
61,0.15,0.25
62,,0.3

Table # ,2
Scaling Factor:,0
"Row, Column (if applicable)->AxisName:",Age,

Row\\Column,1,
62,0.4,
63,0.5
64,0.6
65,1
"""


def hmd(title, *rows):
    lines = ["  ".join(f"{cell:>9}" for cell in row.split()) for row in ("Year Age Female Male Total", *rows)]
    return f"Utopia, {title} (period 1x1), \tLast modified: 01 Jan 2024; v6\n\n" + "\n".join(lines)


HMD_DEATHS = hmd("Deaths", "2020 108 4.00 2.00 6.00", "2020 109 3.50 . .", "2020 110+ 1.00 1.00 2.00")
HMD_EXPOSURE = hmd(
    "Exposure to risk", "2020 108 8.00 3.00 11.00", "2020 109 5.00 . .", "2020 110+ 2.00 0.00 2.00"
)

import contextlib
import gzip
import io
import math
import random
import zipfile
from datetime import datetime

import openpyxl
import pytest
import typer
from typer.testing import CliRunner

from kerbwatch.cli._table_options import with_table_options
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions, read_series, read_times

PLAIN = "Link,Länge (km)\nr1,0.55\nr2,1400.5\n"


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("links.csv", text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        gzip.compress(PLAIN.encode(), mtime=0),
        zipped(PLAIN),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").upper(),
        "Link;Länge\nr1;0,55\nr2;1.400,5\n;\n",
        "sep=|\nLink|Länge\nr1|0.55\nr2|1 400.5\n",
        'Link, Länge,\n"r1" , 0.55,\nr2,"1,400.5",\n',
        "Link   Länge\nr1     0.55\nr2   1400.5\n",
        "Census, 2018\n\nCity,Ulaanbaatar\n" + PLAIN + "Total,1401.05\nSource: a survey\n",
        "# a remark\nLink,Länge\n,km\nr1,0.55\n# another\nLink,Länge\nr2,1400.5\n",
        "Link,Länge\nr1,0.55 km\nr2,1400.5 km\n",
    ],
    ids=range(15),
)
def test_the_same_table_however_it_was_saved(table_of, content):
    table = table_of(content)
    assert [link.lower() for link in table.text("link")] == ["r1", "r2"]
    assert table.numbers("länge").tolist() == [0.55, 1400.5]


def test_says_what_it_assumed_and_keeps_line_numbers(table_of):
    table = table_of('Survey\n\nnote;speed\n"two\nlines";1,5\nb;2\nEnd\n')
    assert table.numbers("speed").tolist() == [1.5, 2]
    assert list(table.lines) == [4, 6]
    for assumption in ("';'", "line 1 above", "line 7 under", "decimal mark is a comma"):
        assert assumption in " ".join(table.notes)


def test_headers_may_be_absent_or_numbers(table_of):
    headerless = table_of("r1,5,7,4\nr2,6,9,3\n")
    assert (headerless.has_header, headerless.numbers(1).tolist()) == (False, [5, 6])
    assert table_of("link,0,1,2\nr1,5,7,4\nr2,6,9,3\n").numbers("1").tolist() == [7, 9]
    assert table_of("speed\n1,5\n2,25\n").numbers("speed").tolist() == [1.5, 2.25]


def test_a_faulty_first_row_is_neither_header_nor_title(table_of):
    table = table_of("link,speed\nr1,fast\nr2,5\nr3,6\n")
    with pytest.raises(KerbwatchError, match="line 2, column 'speed': 'fast'"):
        table.numbers("speed")


def test_reads_the_data_sheet_of_a_workbook(table_of):
    workbook = openpyxl.Workbook()
    workbook.active.append(["About"])
    sheet = workbook.create_sheet("Data")
    for row in (
        [],
        ["time", "co"],
        [datetime(2024, 2, 1), 1.234],
        [datetime(2024, 2, 1, 1), "2,5"],
    ):
        sheet.append(row)
    buffer = io.BytesIO()
    workbook.save(buffer)
    table = table_of(buffer.getvalue())
    assert table.numbers("co").tolist() == [1.234, 2.5]
    assert list(table.lines) == [3, 4]
    assert read_times(table).start.tolist() == [1706745600, 1706749200]
    with pytest.raises(KerbwatchError, match="no sheet 'x'; it has Sheet, Data"):
        table_of(buffer.getvalue(), sheet="x")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,c\n1,2\n", "no column 'b' among 'a', 'c'.*--column b="),
        ("a,b,b\n1,2,3\n", "columns 2 and 3"),
        ("a,b\n1,2\n1,2,5\n3,4\n", "line 3: 3 cells"),
        ('a,b\n1,2\n"x,2\n3,4\n', "line 3: a quotation mark"),
        ("a,b\n1,2\n1,inf\n2,3\n", "line 3, column 'b': 'inf' is not a number"),
        ("a,b\n1,2\n1,\n", "line 3, column 'b': a number is needed"),
        ("a;b\n1;1.234\n", "line 2.*--decimal point"),
        ('a,b\n1,"1,234"\n', "line 2.*--decimal point"),
        ('{"a": [1, 2]}', "not a table"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not text"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_errors_name_the_file_the_place_and_the_cause(table_of, content, message):
    with pytest.raises(KerbwatchError, match=rf"data\.csv.*{message}"):
        table_of(content).numbers("b", required=True)


def test_a_small_archive_cannot_unpack_past_the_limit(table_of, monkeypatch):
    monkeypatch.setattr("kerbwatch.files.tables._files.MAX_BYTES", 2**20)
    with pytest.raises(KerbwatchError, match="larger than 1 MiB"):
        table_of(gzip.compress(b"1,2\n" * 2**19))


def test_options_settle_what_the_file_leaves_open(table_of):
    content = "site;n\nA;1.234\nB;2.000\nA;off\n"
    options = {"columns": {"count": "2"}, "where": (("site", "a"),), "missing": ("OFF",)}
    counts = table_of(content, decimal="comma", **options).numbers("count")
    assert counts == pytest.approx([1234, math.nan], nan_ok=True)


def test_a_code_is_missing_only_when_far_from_the_measurements(table_of):
    table = table_of("no2,signal\n12,-180\n-200,-200\n")
    assert table.measurements("no2") == pytest.approx([12, math.nan], nan_ok=True)
    assert table.measurements("signal").tolist() == [-180, -200]
    assert table.numbers("no2").tolist() == [12, -200]


@pytest.mark.slow
def test_damage_gives_a_result_or_a_clear_error(table_of):
    chance = random.Random(1)
    whole = "Title\ndate,time,NO2 (ppb),unit\n13/03/2024,23:00,1.5,ppb\n13/03/2024,24:00,2,ppb\n"
    read = 0
    for _ in range(500):
        text = list(whole)
        for _ in range(chance.randint(1, 6)):
            at = chance.randrange(len(text))
            text[at : at + chance.randint(0, 9)] = chance.choice('",;\n\t .:/-#09²e(')
        with contextlib.suppress(KerbwatchError):
            read += bool(read_series(table_of("".join(text))).series)
    assert 0 < read < 500


def test_a_command_gets_all_the_options_as_one():
    app, seen = typer.Typer(), []

    @app.command()
    @with_table_options
    def command(file: str, table_options: TableOptions):
        seen.append((file, table_options))

    CliRunner().invoke(app, "f --unit no2=ppb --where Valid=1 --missing -200 --stamps end")
    expected = TableOptions(
        units={"no2": "ppb"}, where=(("Valid", "1"),), missing=("-200",), stamps="end"
    )
    assert seen == [("f", expected)]
    assert "NAME=VALUE" in str(CliRunner().invoke(app, "f --unit ppb").exception)


@pytest.mark.parametrize("last", ["Total Refinery,12", "End Street,6", "r3,"])
def test_a_last_row_of_data_is_not_a_footer(table_of, last):
    assert table_of(f"name,amount\nr1,5\n{last}\n").rows[-1] == last.split(",")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (
            "name,n\nУлица Мира у моста через реку,1\n".encode("cp1251"),
            "Улица Мира у моста через реку",
        ),
        ("name,n\nRäfé Süß,1\n".encode() + b"\xe9,2\n", "Räfé Süß"),
        ("name,n\nＡ１\xa0north,１\n", "A1 north"),
    ],
    ids=["cp1251", "stray byte", "full width"],
)
def test_names_survive_their_encoding(table_of, content, name):
    assert table_of(content).rows[0] == [name, "1"]


def test_a_failed_formula_in_the_first_row_does_not_make_it_the_header(table_of):
    table = table_of("name,fuel,amount\nWorks,coal,#DIV/0!\nHomes,gas,85\nPlant,oil,300\n")
    assert list(table.headers) == ["name", "fuel", "amount"]
    assert len(table) == 3


def test_a_comma_that_the_header_lacks_is_no_separator(table_of):
    table = table_of("Time;Direction;Class\n0:01,4;0;Car\n0:12,5;1;Bus\n")
    assert table.headers == ["Time", "Direction", "Class"]

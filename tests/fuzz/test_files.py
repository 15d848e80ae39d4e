"""Damaged users' files are read, or refused in words. No other exception may escape."""

import gzip
import io
import zipfile
from datetime import datetime

import openpyxl
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.config_file import load_config
from kerbwatch.files.tables import read_series, read_table
from kerbwatch.studies.drive import read_gpx
from tests.fuzz.damage import damage

TABLES = [
    "date,no2 (ug/m3),co (ppm)\n" + "".join(f"2024-03-31 0{h}:00,4{h}.5,0.{h}\n" for h in range(6)),
    "Date;Time;NO2;Unit\n" + "".join(f'2{d}/10/2024;24:00;"1.23{d},5";ppb\n' for d in range(6)),
    "time\tparameter\tvalue\tunit\n"
    + "".join(f"2024-01-01T0{h}:00:00+03:30\tpm25\t<{h}\tµg/m³\n" for h in range(6)),
    "year,month,day,hour,PM10\n" + "".join(f"2023,12,31,{h},{h}\n" for h in range(19, 25)),
    "timestamp,o3_ppb\n" + "".join(f"17818560{s}0,{s}\n" for s in range(6)),
]
WORDS = [
    *(b"\n", b",", b";", b'"', b"\t", b"1e999", b"nan", b"-", b"0000", b"9999", b"9" * 5000, b"99"),
    *(b"+99:99", b"Z", b" PM", b"\xef\xbb\xbf", b"\xff\xfe", "²".encode(), "٣".encode(), b"sep=\n"),
    *(b"[" * 3000, b"{a=" * 3000, b"\\u0000", b"inf", b"..", b"/", b"~nobody/", b"0001-01-01"),
]
CONFIG = b"""data_dir = "data"
retention_days = 30
[influx]
url = "http://127.0.0.1:8428"
ca_file = "ca.crt"
[stations.a]
timezone = "Asia/Hebron"
factors = "tehran-1997"
latitude = 31.5
fleet.car = { age_0_10 = 60 }
"""
POINT = '<trkpt lat="35.7" lon="51.400{0}"><time>2024-05-01T08:00:0{0}Z</time></trkpt>'
GPX = f"<gpx><trk><trkseg>{''.join(map(POINT.format, range(5)))}</trkseg></trk></gpx>".encode()


def read_all(path):
    return read_series(read_table(path))


def outcomes(read, path, contents):
    seen = set()
    for content in contents:
        path.write_bytes(content)
        try:
            read(path)
            seen.add("read")
        except KerbwatchError as error:
            assert path.name in str(error), content
            seen.add("refused")
        except BaseException as error:
            error.add_note(repr(content)[:1500])
            raise
    return seen


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("table", range(len(TABLES)))
def test_text_tables(tmp_path, rng, cases, table):
    contents = (damage(rng, TABLES[table].encode(), WORDS) for _ in cases(200))
    assert outcomes(read_all, tmp_path / "t.csv", contents) == {"read", "refused"}


def test_packed_and_wide_tables(tmp_path, rng, cases):
    text = TABLES[0]
    forms = [gzip.compress(text.encode(), mtime=0), zipped({"t.csv": text}), text.encode("utf-16")]
    contents = (damage(rng, rng.choice(forms)) for _ in cases(400))
    assert outcomes(read_all, tmp_path / "t", contents) == {"read", "refused"}


def test_workbooks(tmp_path, rng, cases):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [["date", "no2"], *([datetime(2024, 1, 1, hour), hour + 0.5] for hour in range(4))]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist() if "doc" not in name}

    def content():
        name = rng.choice(["xl/worksheets/sheet1.xml"] * 12 + sorted(members))
        return zipped(members | {name: damage(rng, members[name], WORDS)})

    contents = (content() for _ in cases(200))
    assert outcomes(read_all, tmp_path / "t.xlsx", contents) == {"read", "refused"}


@pytest.mark.parametrize(
    ("read", "sound"),
    [(load_config, CONFIG), (lambda path: read_gpx(path, []), GPX)],
    ids=["toml", "gpx"],
)
def test_other_files(tmp_path, rng, cases, read, sound):
    contents = (damage(rng, sound, WORDS) for _ in cases(500))
    assert outcomes(read, tmp_path / "file", contents) == {"read", "refused"}

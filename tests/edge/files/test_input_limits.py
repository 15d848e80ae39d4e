"""Files beyond the limits of docs/reference/tables.md, read in a process with little memory."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile

import openpyxl
import pytest

from tests.support.capped import MIB, capped

pytestmark = pytest.mark.slow


CAP_MIB = 500
# One process reads them all, since starting Python takes longer than any refusal.
READ_EACH = f"""
import json, resource, sys
from pathlib import Path
from kerbwatch.station.colocation.result import read_result
from kerbwatch.files.config_file import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.dispersion.scenario import InventoryRoads
from kerbwatch.studies.drive import read_gpx
from kerbwatch.studies.stationary import read_road_tonnes
from kerbwatch.files.user_files import read_object
from kerbwatch.files.tables import read_table

resource.setrlimit(resource.RLIMIT_DATA, ({CAP_MIB * MIB},) * 2)
readers = dict(
    toml=load_config, json=read_object, result=read_result, inventory=read_road_tonnes,
    gpx=lambda path: read_gpx(path, []), geojson=lambda path: InventoryRoads(path, []),
)
for path in map(Path, sys.argv[1:]):
    try:
        said = f"read {{len(readers.get(path.suffix[1:], read_table)(path))}} rows"
    except KerbwatchError as error:
        said = str(error)
    print(json.dumps([path.name, said]), flush=True)
"""
SHEET = "xl/worksheets/sheet1.xml"
DEEP = b'{"a":' + b"[" * 100_000
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def workbook(filled="B2", formatted="B2"):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["date", "no2"])
    book.active.append(["2024-01-01", 1])
    book.active[filled] = 1
    book.active[formatted].number_format = "0.0"
    book.save(saved)
    return saved.getvalue()


def claiming(size_bytes):
    """A workbook whose sheet unpacks to 2 MiB, whatever its directory says."""
    with zipfile.ZipFile(io.BytesIO(workbook())) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    content = bytearray(zipped(members | {SHEET: members[SHEET] + b" " * 2 * MIB}))
    struct.pack_into("<I", content, content.rindex(SHEET.encode()) - 22, size_bytes)
    return bytes(content)


def spreadsheet(rows, columns):
    row = (
        f'<table:table-row table:number-rows-repeated="{rows}"><table:table-cell'
        f' table:number-columns-repeated="{columns}" office:value-type="float"'
        ' office:value="1"/></table:table-row>'
    )
    body = f'<office:document-content><table:table table:name="a">{row}</table:table>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": body + "</office:document-content>",
        }
    )


def endless(path):
    path.symlink_to("/dev/zero")


FILES = {
    "endless.csv": (endless, "larger than 100 MiB"),
    "gigabytes.csv.gz": (lambda: gzip.compress(b"1,2\n" * MIB) * 1000, "larger than 100 MiB"),
    "rows.csv": (lambda: b"1\n" * 5_000_001, "5,000,001 rows"),
    "cells.csv": (lambda: (b"1," * 99 + b"1\n") * 300_001, "30,000,100 cells"),
    "columns.csv": (lambda: b"a," * 16_384 + b"a\n1,2\n", "16,385 columns"),
    "ragged.csv": (lambda: b"a," * 15_999 + b"a\n" + b"1,2\n" * 9999, "160,000,000 cells"),
    "digits.csv": (lambda: b"date,no2\n2024-01-01," + b"9" * 40_000 + b"x\n", "read 1 rows"),
    "gigabytes.xlsx": (lambda: claiming(3000 * MIB), "too large"),
    "understated.xlsx": (lambda: claiming(1000), "damaged"),
    "stray.xlsx": (lambda: workbook(filled="XFD1048576"), "17,179,869,184 cells"),
    "formatted.xlsx": (lambda: workbook(formatted="XFD1048576"), "read 1 rows"),
    "few.ods": (lambda: spreadsheet(3, 2), "read 3 rows"),
    "billions.ods": (lambda: spreadsheet(1_000_000, 16_000), "not a workbook that can be read"),
    "endless.toml": (endless, "16 MiB"),
    "deep.toml": (lambda: b"a = " + b"[" * 100_000, "nested too deeply"),
    "endless.json": (endless, "1 MiB"),
    "deep.json": (lambda: DEEP, "not JSON"),
    "endless.result": (endless, "MiB"),
    "deep.result": (lambda: DEEP, "not a result"),
    "endless.inventory": (endless, "200 MiB"),
    "deep.inventory": (lambda: DEEP, "not the output"),
    "endless.geojson": (endless, "200 MiB"),
    "deep.geojson": (lambda: DEEP, "not as"),
    "endless.gpx": (endless, "100 MiB"),
    "entities.gpx": (
        lambda: f'<!DOCTYPE g [<!ENTITY e0 "ha">{ENTITIES}]><gpx>&e10;</gpx>'.encode(),
        "not valid GPX",
    ),
}


def test_each_file_beyond_a_limit_is_refused_by_name(tmp_path):
    for name, (make, _) in FILES.items():
        make(tmp_path / name) if make is endless else (tmp_path / name).write_bytes(make())
    command = [sys.executable, "-c", READ_EACH, *FILES]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    said = dict(map(json.loads, done.stdout.splitlines()))
    assert list(said) == list(FILES), done.stderr
    for name, (_, expected) in FILES.items():
        assert expected in said[name] and said[name].startswith((name, "read ")), said[name]


def test_a_file_within_the_limits_but_beyond_the_memory_says_so(tmp_path):
    (tmp_path / "year.csv").write_bytes(b"date,no2\n" + b"2024-01-01 00:00,41.5\n" * 2_000_000)
    command = [*capped(200), "assess", tmp_path / "year.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stderr.startswith("kerbwatch: out of memory"), done.stderr[-1000:]

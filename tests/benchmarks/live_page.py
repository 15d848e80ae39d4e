"""The live page on a year of one-minute records: each chart's query, and commit to screen.

Making the year takes a minute or two. Give a folder to keep it for the next run.
"""

import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

import httpx
from playwright.sync_api import sync_playwright

from kerbwatch.server.store.rollups import RollupWorker
from tests.benchmarks._history import fill, minute
from tests.support.edge import EdgeProcess, StoredEdge, message
from tests.support.needs import program

SITES = {"a": {"timezone": "Asia/Tehran"}}
RANGES = ("1h", "6h", "12h", "24h", "7d", "30d", "1y")
QUERIES = ("series?pollutant=nox", "profile?of=no2_ppb", "rose?of=no2_ppb")
SHOWN_AT = """([selector, value]) => new Promise((done) => {
  const look = () => {
    const node = document.querySelector(selector);
    const shown = node.data ? node.data.some(({ y }) => y.at(-1) === value) : node.textContent.includes(value);
    requestAnimationFrame(shown ? () => done(Date.now()) : look);
  };
  look();
})"""  # noqa: E501


def make_year(stored):
    """A week through ingest, and 52 copies of its rows in the weeks before."""
    week = 7 * 1440
    fill(stored, "a", week, int(time.time()) // 60 * 60)
    for back in range(week, 53 * week, week):
        stored.db.execute(
            "INSERT INTO records"
            " (log_id, seq, station_id, start, twin, received, sent, recipe_id, derived)"
            " SELECT log_id, seq + ?1, station_id, start - 60 * ?1, twin, received, sent,"
            " recipe_id, derived FROM records WHERE id <= ?2",
            (back, week),
        )


def time_queries(edge, until):
    print("query, median of 5 in ms (and the edge's CPU time)")
    with httpx.Client(base_url=edge.url, timeout=60) as client:

        def cpu_s():
            lines = client.get("/metrics").text.splitlines()
            return next(float(x.split()[1]) for x in lines if x.startswith("process_cpu_seconds"))

        for query in QUERIES:
            cells = []
            for span in RANGES:
                took_s, began_cpu_s = [], cpu_s()
                for _ in range(5):
                    began = time.perf_counter()
                    route = f"/api/stations/a/{query}&range={span}&until={until}"
                    client.get(route).raise_for_status()
                    took_s.append(time.perf_counter() - began)
                cpu_ms = (cpu_s() - began_cpu_s) * 1000 / 5
                cells.append(f"{span} {1000 * statistics.median(took_s):.0f} ({cpu_ms:.0f})")
            print(f"  {query.partition('?')[0]:8}", "   ".join(cells))


def time_to_screen(edge, stored):
    places = {
        "fleet view": ("", ".readings"),
        "station's tiles": ("#station=a&range=1h", ".tiles"),
        "station's chart": ("#station=a&range=1h", "[data-card=no2_ppb] .chart"),
    }
    chance, log, seq = random.Random(1), f"{time.time():.0f}", 0
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        for name, (place, selector) in places.items():
            page.goto(f"{edge.url}/{place}")
            page.wait_for_selector("[data-card=alerts]" if place else selector, timeout=120_000)
            took_ms = []
            for _ in range(7):
                time.sleep(2 + chance.random())
                seq += 1
                start = max(int(time.time()), stored.reader.latest("a").start + 60) // 60 * 60
                record = minute(seq, start, chance)
                value = record["values"]["no2_ppb"] = 300 + 7 * seq
                stored.send(message(record, log=log), now=int(time.time()))
                committed_ms = 1000 * time.time()
                took_ms.append(page.evaluate(SHOWN_AT, [selector, value]) - committed_ms)
            median_ms = statistics.median(took_ms)
            print(f"commit to {name}: median {median_ms:.0f} ms, worst {max(took_ms):.0f} ms")


def main(folder):
    folder.mkdir(exist_ok=True)
    stored = StoredEdge(folder, stations=SITES)
    if not stored.reader.last_id():
        make_year(stored)
    RollupWorker(stored.config, stored.reader).catch_up()
    (size,) = stored.db.execute(
        "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    ).fetchone()
    print(f"{stored.reader.last_id():,} records and their roll-ups: {size / 1e6:.0f} MB")
    with EdgeProcess(folder, stations=SITES) as edge:
        time_queries(edge, edge.get("/api/stations/a").json()["latest"]["time"])
        time_to_screen(edge, stored)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))

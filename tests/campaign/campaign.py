"""Runs a plan of faults against the rig, and gathers evidence. See docs/development/testing.md."""

import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from tests.campaign import compare
from tests.campaign.plan import KINDS, plan
from tests.campaign.rig import Rig

_STORE_CATCHES_UP_S = 30
_SLOW_S = 20


@dataclass
class Outcome:
    seed: int
    struck: Counter = field(default_factory=Counter)  # faults that took effect, by kind
    settled: int = 0  # records that the edge would no longer send again, at the last fault
    written: dict = field(default_factory=dict)
    rows: list = field(default_factory=list)
    set_aside: list = field(default_factory=list)
    points: dict = field(default_factory=dict)
    never_taken: set = field(default_factory=set)

    def findings(self):
        return [
            *self.set_aside,
            *compare.check_sqlite(self.written, self.rows, time.time()),
            *compare.check_store(self.rows, self.points, self.never_taken),
        ]

    def records(self):
        """How much there was to lose, and how much of it was awkward."""
        writes = [each for own in self.written.values() for each in own]
        durable = sum(each.durable for each in writes)
        starts = Counter((row.station, row.start) for row in self.rows if row.start)
        return {
            "written whole": durable,
            "writes cut short": len(writes) - durable,
            "in SQLite": len(self.rows),
            "undated": sum(row.content["start"] is None for row in self.rows),
            "over a day ahead": sum(
                bool(row.content["start"]) > bool(row.start) for row in self.rows
            ),
            "backdated": sum(
                "backdated" in row.content["flags"].get("time", ()) for row in self.rows
            ),
            "sharing a start": sum(count for count in starts.values() if count > 1),
            "in the store": sum("readings_seq" in point for point in self.points.values()),
        }

    def report(self):
        findings = self.findings()
        sections = {
            f"Faults that took effect, seed {self.seed}": {
                **{kind: self.struck[kind] for kind in KINDS},
                "all": self.struck.total(),
            },
            "Records": self.records() | {"settled by the last fault": self.settled},
            "Findings": {
                f"{what}, {place}": sum(each[:2] == (place, what) for each in findings)
                for place in ("SQLite", "store")
                for what in ("lost", "doubled", "altered", "never written")
            }
            | {"set aside": len(self.set_aside)},
        }
        lines = []
        for title, counts in sections.items():
            lines += [title, *(f"  {name:<36}{count:>7,}" for name, count in counts.items())]
        return "\n".join(lines + [str(each) for each in findings[:40]])


def run_campaign(folder, seed, count, station_count, progress=lambda text: None):
    outcome = Outcome(seed)
    with Rig() as rig:
        rig.start(folder, station_count, seed)
        for number, faults in enumerate(plan(seed, count, list(rig.stations)), start=1):
            outcome.struck.update(_run_round(rig, faults, progress))
            outcome.settled = rig.settled_records()
            progress(f"round {number}: {outcome.struck.total()} faults, {outcome.settled} settled")
        rig.come_to_rest()
        outcome.written = {name: each.witness.written() for name, each in rig.stations.items()}
        outcome.never_taken = set(rig.store_proxy.never_taken)
        deadline = time.monotonic() + _STORE_CATCHES_UP_S
        while True:  # the edge may still be about to offer refused points again
            outcome.rows, outcome.set_aside = compare.read_sqlite(rig.data_dir)
            outcome.points = compare.read_store(rig.store.url)
            if not outcome.findings() or time.monotonic() > deadline:
                return outcome
            time.sleep(2)


def _run_round(rig, faults, progress):
    """Each target takes its faults in turn, and all targets take them at the same time."""
    lanes = defaultdict(list)
    for fault in faults:
        lanes[fault.lane()].append(fault)
    began, failed, struck = time.monotonic(), threading.Event(), []

    def run_lane(lane):
        for fault in lane:
            if failed.wait(max(0, began + fault.at_s - time.monotonic())):
                return
            armed = time.monotonic()
            try:
                fault.strike(rig)
            except BaseException as error:
                failed.set()
                progress(f"{fault}: {error}")
                raise
            struck.append(fault.kind)
            if (took_s := time.monotonic() - armed) > _SLOW_S:
                progress(f"{fault.kind} took {took_s:.0f} s")

    with ThreadPoolExecutor(len(lanes) or 1) as pool:
        try:
            list(pool.map(run_lane, lanes.values()))
        finally:
            failed.set()  # also after Ctrl-C
    return struck

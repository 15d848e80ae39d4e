"""The route for a station's estimates, and the short-lived child process that makes them."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import msgspec
from fastapi import APIRouter
from pydantic import BaseModel

from kerbwatch.core.averaging import hour_start
from kerbwatch.server.estimates import Estimates, Job
from kerbwatch.server.web.context import Edge, StationName, station_router

_COMMAND = (sys.executable, "-P", "-m", "kerbwatch.studies.estimates")
_NICENESS = 10
MAX_WAITING = 4
MAX_KEPT = 32
# Late records can change past hours, and a replay can finish an hour every second.
_FRESH_S = 600
_MIN_GAP_S = 30

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Kept:
    end: int
    made_at: float
    document: bytes  # a tenth the size of the parsed map


class Runner:
    """Runs one child at a time, and holds no thread or process while nobody asks."""

    def __init__(
        self, stopping: threading.Event, command: Sequence[str] = _COMMAND, limit_s: float = 120
    ) -> None:
        self._stopping, self._command, self._limit_s = stopping, command, limit_s
        self._lock = threading.Lock()
        self._waiting: dict[str, Job] = {}  # the first is running
        self._kept: dict[str, _Kept] = {}

    def ask(self, job: Job) -> tuple[Estimates | None, bool]:
        """Never waits. Gives the newest estimates, and whether newer ones are due."""
        with self._lock:
            kept = self._kept.get(job.station)
            due = kept is None or time.monotonic() - kept.made_at > (
                _FRESH_S if kept.end == job.end else _MIN_GAP_S
            )
            if due and job.station not in self._waiting and len(self._waiting) < MAX_WAITING:
                self._waiting[job.station] = job
                if len(self._waiting) == 1:
                    threading.Thread(target=self._work, args=[job], name="estimates").start()
        return (Estimates.model_validate_json(kept.document) if kept else None), due

    def _work(self, job: Job | None) -> None:
        while job:
            try:
                document = self._run(job)
            except (OSError, ValueError) as error:
                _log.warning("The estimates for %s failed: %s", job.station, error)
                failed = Estimates(notes=["the estimates failed; the service's log says why"])
                document = failed.model_dump_json().encode()
            with self._lock:
                self._kept.pop(job.station, None)
                self._kept[job.station] = _Kept(job.end, time.monotonic(), document)
                if len(self._kept) > MAX_KEPT:
                    del self._kept[next(iter(self._kept))]
                del self._waiting[job.station]
                if self._stopping.is_set():
                    self._waiting.clear()
                job = next(iter(self._waiting.values()), None)

    def _run(self, job: Job) -> bytes:
        deadline = time.monotonic() + self._limit_s
        request: bytes | None = msgspec.json.encode(job)
        pipe, environment = subprocess.PIPE, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            self._command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment
        ) as child:
            with suppress(AttributeError, OSError):  # Windows has no such call
                niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
                os.setpriority(os.PRIO_PROCESS, child.pid, niceness)
            while not self._stopping.is_set() and time.monotonic() < deadline:
                try:
                    document, errors = child.communicate(request, timeout=0.5)
                except subprocess.TimeoutExpired:
                    request = None
                    continue
                if child.returncode:
                    cause = errors.decode(errors="replace")[-1000:]
                    raise OSError(f"status {child.returncode}: {cause}")
                Estimates.model_validate_json(document)
                return document
            child.kill()
        raise TimeoutError(f"ended, by a shutdown or at the limit of {self._limit_s:g} s")


class EstimatesOut(BaseModel):
    """While `working`, `estimates` are the previous ones or null: ask again in a few seconds."""

    working: bool
    estimates: Estimates | None


def estimate_routes(edge: Edge) -> APIRouter:
    router = station_router()
    runner = Runner(edge.stopping)

    @router.get("/estimates")
    def estimates(station: StationName) -> EstimatesOut:
        """Modelled concentrations, the last hour's map and traffic's share. Not measurements."""
        with edge.reader() as reader:
            latest = reader.latest(station)
        if latest is None:
            return EstimatesOut(working=False, estimates=None)
        site = edge.config.site(station)
        reached = latest.end
        end = hour_start(reached, ZoneInfo(site.timezone))
        found, working = runner.ask(Job(edge.config.data_dir, station, site, end))
        return EstimatesOut(working=working, estimates=found)

    return router

"""The background threads of the service, and the problems that its parts report."""

import logging
import threading
from abc import ABC, abstractmethod
from typing import Protocol


class Problem:
    """A part's lasting trouble, for `/healthz` and the log, which gets each change once."""

    def __init__(self, logger: logging.Logger, part: str, text: str | None = None) -> None:
        self._logger = logger
        self._logged = False
        self.part = part
        self.text = text

    def set(self, text: str) -> None:
        if text != self.text:
            self._logger.warning("%s: %s", self.part, text)
            self._logged = True
        self.text = text

    def clear(self) -> None:
        if self._logged:
            self._logger.info("%s: working again", self.part)
        self._logged = False
        self.text = None


_RETRY_S = 1.0


class Worker(ABC):
    """Calls `step` until stopped. A failed step is reported and tried again, never fatal."""

    def __init__(self, part: str) -> None:
        self._logger = logging.getLogger(type(self).__module__)
        self.problem = Problem(self._logger, part)
        self.stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=part, daemon=True)

    @abstractmethod
    def step(self) -> None:
        """Does one piece of work, or waits a short while for one."""

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self.stopping.set()
        self._thread.join()

    def _run(self) -> None:
        while not self.stopping.is_set():
            try:
                self.step()
            except Exception as error:
                self._logger.debug("%s failed", self.problem.part, exc_info=True)
                self.problem.set(f"{type(error).__name__}: {error}")
                self.stopping.wait(_RETRY_S)


class Forwarder(Protocol):
    """What other parts may know of the worker that writes to the time-series store."""

    sent_id: int
    problem: Problem

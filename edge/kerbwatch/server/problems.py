"""A lasting trouble of one part of the service, as `/healthz` and the log report it."""

import logging


class Problem:
    """Logs a change once, however often the trouble is met again."""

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

"""What the web routes may know of the running edge."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from kerbwatch.core.config import Config
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.workers import Problem


class Forwarder(Protocol):
    sent_id: int


@dataclass
class Edge:
    config: Config
    problems: list[Problem]
    forwarder: Forwarder | None = None
    stopping: threading.Event = field(default_factory=threading.Event)

    @property
    def url(self) -> str:
        return self.config.web.url

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        with closing(open_database(self.config.data_dir)) as db:
            yield Reader(db)

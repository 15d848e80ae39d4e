"""The calibrations made at the kerb, oldest first. They outlive updates and changes of settings."""

import json
import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Entry = dict[str, Any]

_VERSION = 1
_MAX_KEPT = 40
_MAX_PER_STATUS = 3


class Calibrations:
    def __init__(self, path: str = "calibrations.json") -> None:
        self.entries: list[Entry] = []
        self.on_change: Callable[[], None] = lambda: None
        self._path = path
        self._unreadable = False
        self._turn = 0
        try:
            with open(path) as file:
                saved = json.load(file)
            if saved["v"] != _VERSION:
                raise ValueError("another version")
            self.entries = saved["entries"]
        except OSError:
            pass
        except (ValueError, KeyError, TypeError) as error:
            print(path, "cannot be read, so factory constants hold:", error)
            self._unreadable = True
        self._unreported = [entry["id"] for entry in self.entries]

    def in_force(self, channel: str, serial: str, constants: str) -> "Entry | None":
        """Finds the calibration made for that sensor with those factory constants, if any."""
        for entry in reversed(self.entries):
            if _subject(entry) == (channel, serial, constants) and not entry["withdrawn"]:
                return entry
        return None

    def find(self, name: str) -> "Entry | None":
        for entry in self.entries:
            if entry["id"] == name:
                return entry
        return None

    def add(self, entry: "Entry") -> None:
        earlier = [e["version"] for e in self.entries if _subject(e)[:2] == _subject(entry)[:2]]
        entry["version"] = max(earlier + [0]) + 1
        entries = self.entries + [entry]
        if len(entries) > _MAX_KEPT:
            spent = [e for e in self.entries if self.in_force(*_subject(e)) is not e]
            entries.remove((spent or self.entries)[0])
        self._commit(entries, entry["id"])

    def withdraw(self, entry: "Entry", withdrawal: "Entry") -> None:
        changed = entry | {"withdrawn": withdrawal}
        self._commit([changed if e is entry else e for e in self.entries], entry["id"])

    def for_status(self) -> "dict[str, list[Entry]]":
        """Returns the changed entries, or else each in turn, so that the edge gets them all."""
        if not self.entries:
            return {}
        news = [e for e in self.entries if e["id"] in self._unreported]
        self._unreported = [e["id"] for e in news[_MAX_PER_STATUS:]]
        if self._unreported:
            self.on_change()
        if not news:
            self._turn = (self._turn - 1) % len(self.entries)
            news = [self.entries[self._turn]]
        return {"calibrations": news[:_MAX_PER_STATUS]}

    def _commit(self, entries: "list[Entry]", changed: str) -> None:
        """Saves the entries. Until the rename, a power cut or full flash leaves the old file."""
        draft = self._path + ".new"
        with open(draft, "w") as file:
            file.write(json.dumps({"v": _VERSION, "entries": entries}))
        if self._unreadable:
            os.rename(self._path, self._path + ".bad")
            self._unreadable = False
        os.rename(draft, self._path)
        self.entries = entries
        self._unreported.append(changed)
        self.on_change()


def _subject(entry: "Entry") -> tuple[str, str, str]:
    return entry["channel"], entry["serial"], entry["constants"]

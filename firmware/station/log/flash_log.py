"""Keeps records in segment files until the edge has them.

A record costs one append, which littlefs commits whole or not at all, and an ack costs no write.
The newest segment is never deleted: the log's id, its numbering and the cursor live on in it.
"""

import errno
import os
from binascii import hexlify

from station.log import frames
from station.log.codec import SMALLEST_BYTES, Layout
from station.log.notes import Notes
from station.record import Record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_SEGMENT_BYTES = 32_600  # With littlefs's own pointers, just inside eight blocks.
_RESERVE_BYTES = 1024 * 1024  # Left free for updates, and to spread wear when full.
_LAYOUT_SEQ = 0
_NO_SPACE = 28
_UNREADABLE = (errno.ENOENT, 84)  # littlefs reports corruption as EILSEQ.


class FlashLog:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self.id = hexlify(os.urandom(4)).decode()
        self.oldest = 1
        self.next_seq = 1
        self.cursor: tuple[int, int] | None = None
        self.on_append: Callable[[], None] = lambda: None
        self._boot = 1
        self._firsts: list[int] = []  # Each segment's first sequence number, in order.
        self._layout = Layout.empty()
        self._room = 0  # Bytes that the newest segment can still take.
        self._bookmark: tuple[int, int, int, Layout | None] = (0, 0, 0, None)
        self._find_segments()
        self._recover()
        self._notes = Notes(folder + ".json", self.id)
        # A boot that was dated but wrote no record must not pass its date on.
        self._boot = max([self._boot] + [boot + 1 for boot in self._notes.boot_starts])
        self._most_segments = len(self._firsts) + self._spare_segments()

    @property
    def dropped(self) -> int:
        """Counts the unsent records that were ever deleted to make room for new ones."""
        return self._notes.dropped

    def used_percent(self) -> int:
        return min(100, 100 * max(0, len(self._firsts) - 1) // max(1, self._most_segments - 1))

    def date_this_boot(self, start_unix_s: int) -> None:
        """From now on, its undated records are read with that date."""
        self._notes.boot_starts[self._boot] = start_unix_s
        self._notes.save()

    def backlog(self) -> int:
        return self.next_seq - self.oldest

    def append(self, record: Record) -> None:
        record.boot = self._boot
        record.cursor = record.cursor or self.cursor
        while True:
            try:
                self._write(record)
                break
            except OSError as error:
                self._room = 0  # Never append behind what may be half a frame.
                if error.errno != _NO_SPACE or not self._drop_oldest_segment():
                    raise
        self.cursor = record.cursor
        self.next_seq += 1
        self.on_append()

    def read(self, seq: int, max_records: int, max_bytes: int) -> list[Record | None]:
        """One or more records from `seq` on, if there are any. None stands for a damaged one."""
        index = len(self._firsts) - 1
        end = self.next_seq
        while index > 0 and self._firsts[index] > seq:
            end = self._firsts[index]
            index -= 1
        wanted = min(end - seq, max_records)
        found: list[Record | None] = []
        try:
            if wanted <= 0 or self._read_segment(
                self._firsts[index], seq, wanted, max_bytes, found
            ):
                return found
        except OSError as error:
            if error.errno not in _UNREADABLE:
                raise
        return found + [None] * (wanted - len(found))

    def free_through(self, seq: int) -> None:
        self.oldest = max(self.oldest, min(seq + 1, self.next_seq))
        while self._can_delete() and self._firsts[1] <= self.oldest:
            self._delete_oldest_segment()

    def _read_segment(
        self, first: int, seq: int, wanted: int, max_bytes: int, found: list[Record | None]
    ) -> bool:
        """Adds to `found`. False if the file ended too soon."""
        marked_first, marked_seq, offset, layout = self._bookmark
        if (marked_first, marked_seq) != (first, seq):
            offset, layout = 0, None
        with open(self._path(first), "rb") as file:
            file.seek(offset)
            while len(found) < wanted and max_bytes > 0:
                frame = frames.read_next(file)
                if frame is None:
                    return False
                number, payload = frame
                if number == _LAYOUT_SEQ:
                    layout = Layout.from_bytes(payload)
                elif number >= seq + wanted:
                    return False
                elif number >= seq + len(found):
                    found.extend([None] * (number - seq - len(found)))
                    found.append(self._dated(layout.decode(payload)[0]) if layout else None)
                    max_bytes -= len(payload)
            self._bookmark = first, seq + len(found), file.tell(), layout
        return True

    def _dated(self, record: Record) -> Record:
        record.boot_start = self._notes.boot_starts.get(record.boot)
        return record

    def _write(self, record: Record) -> None:
        layout = self._layout.widened_for(record)
        data = frames.pack(self.next_seq, layout.encode(record, self.backlog()))
        mode = "ab"
        if layout is not self._layout or len(data) > self._room:
            self._make_room()
            data = frames.pack(_LAYOUT_SEQ, layout.to_bytes()) + data
            mode = "wb"
            self._layout, self._room = layout, _SEGMENT_BYTES
        with open(self._path(self.next_seq if mode == "wb" else self._firsts[-1]), mode) as file:
            file.write(data)
        if mode == "wb" and self.next_seq not in self._firsts:
            self._firsts.append(self.next_seq)
        self._room -= len(data)

    def _spare_segments(self) -> int:
        block_bytes, _, blocks, free_blocks = os.statvfs(self._folder)[:4]
        reserve = min(_RESERVE_BYTES, blocks * block_bytes // 8)
        return int((free_blocks * block_bytes - reserve) // _SEGMENT_BYTES)

    def _make_room(self) -> None:
        while (spare := self._spare_segments()) < 1 and self._drop_oldest_segment():
            pass
        self._most_segments = len(self._firsts) + spare

    def _drop_oldest_segment(self) -> bool:
        if not self._can_delete():
            return False
        unsent = max(0, self._firsts[1] - self.oldest)
        self.oldest += unsent
        self._delete_oldest_segment()
        self._notes.dropped += unsent
        self._notes.save()
        return True

    def _can_delete(self) -> bool:
        return len(self._firsts) > 1

    def _delete_oldest_segment(self) -> None:
        try:
            os.remove(self._path(self._firsts[0]))
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise
        self._firsts.pop(0)  # Unlike `del`, this lets the list shrink.

    def _path(self, first: int) -> str:
        return f"{self._folder}/{self.id}-{first:010d}"

    def _find_segments(self) -> None:
        try:
            os.mkdir(self._folder)
        except OSError as error:
            if error.errno != errno.EEXIST:
                raise
        for name in sorted(os.listdir(self._folder)):
            if len(name) != 19 or name[8] != "-" or not name[9:].isdigit():
                continue
            if not os.stat(self._folder + "/" + name)[6]:
                os.remove(self._folder + "/" + name)  # The power failed as it was begun.
            elif not self._firsts or name[:8] == self.id:
                self.id = name[:8]
                self._firsts.append(int(name[9:]))

    def _recover(self) -> None:
        """Resumes the log after the newest record that can be read."""
        if not self._firsts:
            return
        self.oldest = self._firsts[0]
        for first in reversed(self._firsts):
            size = os.stat(self._path(first))[6]
            layout, seq, payload, sound_bytes = self._last_frame(first)
            if first == self._firsts[-1]:
                # Damaged bytes may have been records that were sent: skip all they could hold.
                smallest = frames.OVERHEAD_BYTES + SMALLEST_BYTES
                self.next_seq = seq + 1 + (size - sound_bytes) // smallest
                if layout and size == sound_bytes:
                    self._layout, self._room = layout, _SEGMENT_BYTES - size
            if layout and payload:
                record, unacked = layout.decode(payload)
                self.cursor = record.cursor
                self._boot = record.boot + 1
                self.oldest = max(self.oldest, seq - unacked)
                return

    def _last_frame(self, first: int) -> tuple[Layout | None, int, bytes, int]:
        """A segment's layout, its last record's number and bytes, and where that record ends."""
        layout, seq, payload, end = None, first - 1, b"", 0
        try:
            with open(self._path(first), "rb") as file:
                while frame := frames.read_next(file):
                    if frame[0] == _LAYOUT_SEQ:
                        layout = Layout.from_bytes(frame[1])
                    else:
                        seq, payload = frame
                    end = file.tell()
        except OSError as error:
            if error.errno not in _UNREADABLE:
                raise
        return layout, seq, payload, end

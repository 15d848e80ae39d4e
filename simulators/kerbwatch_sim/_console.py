"""The board's USB serial port, as a pseudo-terminal."""

import os
import select
import tty
from pathlib import Path

_WRITE_TIMEOUT_S = 0.5


class Console:
    def __init__(self, link: Path) -> None:
        self._link = link
        # Holding the user's end open keeps the board from seeing a hang-up between users.
        self.board_end, self._user_end = os.openpty()
        tty.setraw(self._user_end)
        os.set_blocking(self.board_end, False)
        self._unread = False
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(self._user_end))

    def show(self, output: bytes) -> None:
        """Writes the board's output to the port. As over USB, what nobody reads is lost."""
        output = output.replace(b"\n", b"\r\n")
        while output:
            select.select([], [self.board_end], [], 0 if self._unread else _WRITE_TIMEOUT_S)
            try:
                output = output[os.write(self.board_end, output) :]
            except BlockingIOError:
                self._unread = True
                return
            self._unread = False

    def close(self) -> None:
        self._link.unlink(missing_ok=True)
        os.close(self.board_end)
        os.close(self._user_end)

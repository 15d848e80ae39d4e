"""A serial cable made of two ptys, and the counter as a process at one end of it."""

import os
import select
import subprocess
import threading
import tty
from contextlib import contextmanager

from tests.support.processes import KERBWATCH, wait_until


@contextmanager
def cable():
    """Gives the names of its two ends."""
    pairs = [os.openpty() for _ in range(2)]
    for _, end in pairs:
        tty.setraw(end)
    (first, _), (second, _) = pairs
    stop = threading.Event()

    def carry():
        while not stop.is_set():
            for side in select.select([first, second], [], [], 0.05)[0]:
                os.write(second if side == first else first, os.read(side, 4096))

    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield [os.ttyname(end) for _, end in pairs]
    finally:
        stop.set()
        thread.join()
        for descriptor in (each for pair in pairs for each in pair):
            os.close(descriptor)


@contextmanager
def running_counter(folder, *options):
    log = folder / "counter.log"
    command = [*KERBWATCH, "counter", "run", "--data-dir", folder / "counter", *options]
    with log.open("wb") as out:
        process = subprocess.Popen([*map(str, command)], stdout=out, stderr=out)
    try:
        wait_until(lambda: process.poll() is not None or "Answering" in log.read_text(), "it", 120)
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        process.kill()
        process.wait()
    assert "Traceback" not in log.read_text(), log.read_text()

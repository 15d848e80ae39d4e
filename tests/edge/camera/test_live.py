"""`kerbwatch counter run` on a network stream that drops, and through a kill."""

import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cv2
import pytest
from pymodbus.client import ModbusSerialClient

from tests.edge.camera import scenes
from tests.edge.camera.rendering import Camera, Mover
from tests.edge.camera.wires import cable, running_counter
from tests.support.processes import wait_until

pytestmark = pytest.mark.slow


FPS = 10


@contextmanager
def network_camera(scene, sending):
    """Motion JPEG over HTTP, in a loop, for as long as `sending` is set."""
    pictures = [cv2.imencode(".jpg", frame.image)[1].tobytes() for frame in scene.frames()]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if sending.is_set() else 503)
            self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
            self.end_headers()
            with suppress(OSError):
                while sending.is_set():
                    jpeg = pictures[int(time.monotonic() * FPS) % len(pictures)]
                    head = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
                    self.wfile.write(head % len(jpeg) + jpeg + b"\r\n")
                    time.sleep(1 / FPS)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://admin:hunter2@127.0.0.1:{server.server_port}/video"
        finally:
            sending.clear()
            server.shutdown()


def test_it_reconnects_says_when_it_was_blind_and_survives_a_kill(tmp_path):
    camera = Camera((0, -0.5, 30), (0, 0, 0), 300, (320, 240))
    scene = scenes.rendered(camera, [Mover(1.7, 1.5, 12)], 3, FPS, line_m=(-6, 6))
    line = ",".join(str(round(each)) for each in scene.line)
    sending = threading.Event()
    sending.set()
    with (
        network_camera(scene, sending) as url,
        cable() as (ours, theirs),
        ModbusSerialClient(ours, baudrate=9600, timeout=5) as client,
    ):

        def summary():
            time.sleep(0.1)
            return client.read_holding_registers(0, count=44, device_id=10).registers

        options = ("--source", url, "--line", line, "--port", theirs)
        with running_counter(tmp_path, *options):
            wait_until(lambda: summary()[7], "a pass")
            sending.clear()
            wait_until(lambda: summary()[8] == 1, "the loss of frames")
            time.sleep(1)
            so_far = summary()[7]
            sending.set()
            wait_until(lambda: summary()[7] > so_far, "a pass after the outage")
            before = summary()
            first = client.read_holding_registers(256, count=8, device_id=10).registers
        assert before[8:17:3] == [0, 1, 0]
        assert first[4:7] == [0x0100, 0xFFFF, 0xFFFF]  # up the picture, unknown, unmeasured
        assert "hunter2" not in (tmp_path / "counter.log").read_text()

        with running_counter(tmp_path, *options) as process:
            after = summary()
            again = client.read_holding_registers(256, count=8, device_id=10).registers
            process.terminate()
            assert process.wait(60) == 0
    assert after[2:4] == before[2:4]
    assert after[7] >= before[7]
    assert again[:2] + again[4:] == first[:2] + first[4:]
    assert first[2:4] < again[2:4] < [10, 0]
    assert {path.name for path in (tmp_path / "counter").iterdir()} == {"journal.sqlite", "lock"}

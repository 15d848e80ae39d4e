"""The registers and the Modbus server, read through a pty by pymodbus's client."""

import threading
import time
from contextlib import closing, contextmanager

import pytest
import serial
from pymodbus.client import ModbusSerialClient

from kerbwatch.camera.journal import Journal
from kerbwatch.camera.modbus import ModbusServer, Registers
from kerbwatch.camera.passes import CameraState, Pass
from tests.edge.camera.wires import cable

NONE = 0xFFFF


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path, "boot")) as journal:
        yield journal


@contextmanager
def served(registers):
    with cable() as (ours, theirs):
        stop = threading.Event()
        server = ModbusServer(theirs, 9600, 10, registers)
        thread = threading.Thread(target=server.serve, args=[stop])
        thread.start()
        try:
            yield ours
        finally:
            stop.set()
            thread.join()


def words(content):
    return [int.from_bytes(content[at : at + 2]) for at in range(0, len(content), 2)]


def test_a_client_reads_the_summary_and_the_passes(journal):
    registers, now_s = Registers(journal), time.monotonic()
    registers.set_state(CameraState.seeing, now_s - 100)
    journal.add([Pass(now_s - 70, 0, 1, "truck", 48.3, 11.25), Pass(now_s, 0, 0, "unknown")])
    with served(registers) as port, ModbusSerialClient(port, baudrate=9600, timeout=10) as client:
        summary = client.read_holding_registers(0, count=44, device_id=10).registers
        ring = client.read_holding_registers(256, count=24, device_id=10).registers
        assert client.read_holding_registers(40, count=8, device_id=10).exception_code == 2
        assert client.read_holding_registers(33020, count=8, device_id=10).exception_code == 2
        assert client.write_register(0, 1, device_id=10).exception_code == 1
    waited_ms = 1000 * (time.monotonic() - now_s)
    high, low = divmod(journal.id, 65536)
    assert summary[:9] == [0x4B01, 0, high, low, 0, 0, 0, 2, 0]
    assert 100_000 <= summary[9] * 65536 + summary[10] <= 100_000 + waited_ms
    assert summary[11:] == [6] + [NONE] * 32
    assert 70_000 <= ring[2] * 65536 + ring[3] <= 70_000 + waited_ms
    assert ring[:2] + ring[4:8] == [0, 0, 0x0105, 483, 1125, low]
    assert ring[8:10] + ring[12:] == [0, 1, 0, NONE, NONE, low] + [NONE] * 8


def test_it_keeps_quiet_and_keeps_its_place_on_a_shared_bus(journal):
    with served(Registers(journal)) as port:
        with serial.Serial(port, timeout=0.3) as wire:
            wire.write(bytes.fromhex("010300000002c40b"))  # the station asks device 1
            wire.write(bytes.fromhex("0103040a03ff10"))  # a broken answer that holds our address
            wire.write(bytes.fromhex("0a03000000010000"))  # ours, with a wrong check sum
            assert wire.read(1) == b""
        with ModbusSerialClient(port, baudrate=9600, timeout=10, retries=0) as client:
            assert client.read_holding_registers(0, device_id=10).registers == [0x4B01]


@pytest.mark.slow
def test_an_adapter_that_is_unplugged_and_comes_back(journal, tmp_path):
    link, stop = tmp_path / "ttyUSB0", threading.Event()
    with cable() as (_, theirs):
        link.symlink_to(theirs)
        server = ModbusServer(str(link), 9600, 10, Registers(journal))
        thread = threading.Thread(target=server.serve, args=[stop])
        thread.start()
        link.unlink()
    try:
        with cable() as (ours, theirs), ModbusSerialClient(ours, timeout=1, retries=20) as client:
            link.symlink_to(theirs)
            assert client.read_holding_registers(0, device_id=10).registers == [0x4B01]
    finally:
        stop.set()
        thread.join()


def test_the_ring_holds_the_newest_4096_through_a_restart(tmp_path):
    with closing(Journal(tmp_path, "boot")) as first:
        first.add([Pass(n, 0, n % 2, "car") for n in range(4000)])
        first.add([Pass(n, 0, n % 2, "bus") for n in range(4000, 4100)])
    with closing(Journal(tmp_path, "boot")) as second:
        registers = Registers(second)
        assert second.id == first.id
        assert words(registers.read(4, 4, 0)) == [0, 4, 0, 4100]
        assert words(registers.read(256 + 8 * 3, 5, 4101)) == [0, 4099, 0, 2000, 0x0104]
        assert words(registers.read(256 + 8 * 4 + 1, 1, 4101)) == [4]
    with closing(Journal(tmp_path, "next boot")) as third:
        assert words(Registers(third).read(256 + 8 * 3, 4, 4101)) == [0, 4099, NONE, NONE]


def test_the_twelve_latest_changes_of_state_are_listed_newest_first(journal):
    registers = Registers(journal)
    for second in range(20):
        registers.set_state(CameraState.dark if second % 2 else CameraState.seeing, second)
    listed = words(registers.read(8, 36, 20))
    assert listed[0::3] == [3, 0] * 6
    assert listed[2::3] == list(range(1000, 13_000, 1000))


def test_counting_that_has_stalled_is_reported_as_no_frames(journal):
    registers = Registers(journal)
    registers.set_state(CameraState.seeing, 0)
    registers.counted_until_s = 10
    assert words(registers.read(8, 3, 11)) == [0, 0, 11_000]
    assert words(registers.read(8, 6, 15)) == [1, 0, 5000, 0, 0, 15_000]

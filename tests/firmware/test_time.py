"""Where the whole firmware takes its time from, and what it will not believe."""

import pytest

from tests.support.managed import WatchingEdge, beside_the_firmware, board_time_s
from tests.support.micropython import START, Faults, steady_world

ALWAYS = ((0, 5e9),)
OFFLINE = {"wifi": None, "broker": None}
LOOK = """
    await asyncio.sleep({})
    rtc_s = station.timekeeper._rtc.unix_seconds()
    off = dict(error_ms=error_ms(), rtc_error_s=rtc_s and rtc_s - true_clock.now_us // 1_000_000)
    report(health.report(station) | off)
"""


def run(folder, seconds, first="", **options):
    world = steady_world(has_counter=False)
    return beside_the_firmware(folder, LOOK.format(seconds), world, first=first, **options).value


@pytest.mark.slow
@pytest.mark.parametrize(
    "registers",
    [
        "00000001010100",  # as after losing power
        "7a000001010125",  # not BCD
        "00000001310225",  # 31 February
        "00002501010125",  # 25 o'clock
        "00000001019125",  # the century bit
        "00000001010119",  # before this firmware was made
        "ffffffffffffff",
    ],
)
def test_a_bogus_rtc_gives_undated_records(tmp_path, registers):
    first = f"""
        chip = wiring.i2c[(8, 9)][0x68]
        chip.read = lambda count: bytes.fromhex("{registers}") if count == 7 else bytes(count)
    """
    settings = OFFLINE | {"clock": {"earliest_year": 2025}}
    found = run(tmp_path, 130, first, settings=settings)
    assert (found["clock_source"], found["rtc"], found["backlog"]) == ("none", "lost_time", 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "edge_ahead_s", "disputed"),
    [
        (Faults(flat_clock_battery=True), None, False),
        (Faults(flat_clock_battery=True, ntp_outages=ALWAYS), 0, False),
        (Faults(rtc_ahead_s=19 * 86_400), None, False),
        (Faults(rtc_ahead_s=-900, ntp_outages=ALWAYS), 0, False),
        (Faults(ntp_ahead_s=86_400), 0, True),
        (Faults(), -7200, True),
        (Faults(flat_clock_battery=True, ntp_ahead_s=600), 0, True),
    ],
    ids=["ntp", "edge", "rtc_ahead", "rtc_behind", "ntp_lies", "edge_lies", "edge_breaks_a_tie"],
)
def test_the_right_time_wins_and_is_kept_in_the_rtc(
    tmp_path, broker, faults, edge_ahead_s, disputed
):
    settings = {"clock": {"from_edge": edge_ahead_s is not None}}
    with WatchingEdge(broker.port, lambda: board_time_s(tmp_path) + edge_ahead_s) as edge:
        found = run(tmp_path, 400.5, broker_port=broker.port, settings=settings, faults=faults)
    assert abs(found["error_ms"]) < 300 and found["rtc_error_s"] == 0
    assert (found["clock_disputed"], found["backlog"]) == (disputed, 0)
    starts = [record["start"] for record in edge.records()]
    assert starts[-2:] == [START + 240, START + 300]
    if disputed and not faults.flat_clock_battery:
        assert starts == list(range(START, START + 360, 60))


@pytest.mark.parametrize("settings", [{}, OFFLINE], ids=["online", "offline"])
def test_a_racing_rtc_is_not_followed(tmp_path, settings):
    found = run(tmp_path, 7300, settings=settings, faults=Faults(rtc_fast_ppm=5000))
    assert abs(found["error_ms"]) < 100 and abs(found["rtc_error_s"]) <= 1


def test_ntp_is_understood_after_its_count_wraps_in_2036(tmp_path):
    ahead_s = 15 * 365 * 86_400
    found = run(tmp_path, 10, faults=Faults(flat_clock_battery=True, ntp_ahead_s=ahead_s))
    assert found["error_ms"] == pytest.approx(ahead_s * 1000, abs=50)


def test_only_the_boot_that_learnt_the_time_is_backdated_even_after_a_reset(tmp_path, broker):
    dead = Faults(flat_clock_battery=True, ntp_outages=((0, START + 300),))
    run(tmp_path, 130, faults=dead)
    run(tmp_path, 400, faults=dead)
    with WatchingEdge(broker.port) as edge:
        run(tmp_path, 10, broker_port=broker.port)
    never, later = edge.records()[:2], edge.records()[2:5]
    assert [(r["start"], r["boot"], r["uptime"]) for r in never] == [(None, 1, 0), (None, 1, 60)]
    assert [r["start"] - START for r in later] == pytest.approx([131, 191, 251], abs=1)
    assert all("backdated" in record["flags"]["time"] for record in later)

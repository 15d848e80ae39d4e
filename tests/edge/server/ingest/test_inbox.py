from kerbwatch.server.ingest.inbox import Delivery, Inbox

PAYLOAD = b"x" * 800


def test_a_quiet_station_does_not_wait_behind_a_noisy_one():
    inbox = Inbox()
    for station in ["noisy"] * 50 + ["quiet"]:
        inbox.put(Delivery(station, "records", PAYLOAD))
    assert [each.station for each in inbox.take(3000, 0)] == ["noisy", "quiet", "noisy"]


def test_a_full_inbox_sheds_the_noisy_station():
    inbox = Inbox(capacity_bytes=10_000, max_wait_s=0)
    for station in ["quiet"] + ["noisy"] * 100:
        inbox.put(Delivery(station, "records", PAYLOAD))
    left = inbox.take(10**6, 0)
    assert left[0].station == "quiet"
    assert len(left) <= 11
    assert inbox.dropped == 101 - len(left)

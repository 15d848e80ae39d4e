"""The firmware's parsers of MQTT, NTP replies, acks and commands."""

import hmac
import json
import struct

import pytest

from tests.fuzz.damage import damage, noise

CONNACK = b"\x20\x02\x00\x00"
JSON_WORDS = [
    *(b"[" * 700 + b"]" * 700, b'{"a":' * 200, b"1e999", b"9" * 400, b"null", b"true", b"[]"),
    *(b"{}", b"\\ud800", b"\\u0000", b"\xed\xa0\x80", b"\xc3", b"{[]:1}", b"{1:2}", b":", b","),
]


def publish(topic, payload, packet_id):
    body = struct.pack(">H", len(topic)) + topic + packet_id + payload
    head, length = bytes([0x32 if packet_id else 0x30]), len(body)
    while length > 127:
        length, low = divmod(length, 128)
        head += bytes([low + 128])
    return head + bytes([length]) + body


@pytest.mark.slow
def test_mqtt_delivers_and_acks_every_sound_message(on_board, rng, cases):
    def case():
        stream, heard, sent = CONNACK, [], b""
        for _ in range(rng.randint(1, 4)):
            topic = rng.choice(["k/s/ack", "k/straße/command"]).encode()
            packet_id = rng.choice([b"", rng.randbytes(2)])
            body_bytes = rng.choice([30, 127, 128, 300] * 5 + [16_383, 16_384, 16_385, 20_000])
            payload = rng.randbytes(body_bytes - 2 - len(topic) - len(packet_id))
            stream += publish(topic, payload, packet_id)
            stream += rng.choice([b"", b"\xd0\x00", b"\x40\x02\x00\x09"])  # that nobody waits for
            heard += [[topic.hex(), payload.hex()]] * (body_bytes <= 16_384)
            sent += packet_id and b"\x40\x02" + packet_id
        return {"bytes": stream.hex(), "is": {"welcome": True, "heard": heard, "sent": sent.hex()}}

    for given, result in on_board("mqtt_stream", [case() for _ in cases(40)]):
        assert result == given["is"]


def test_a_damaged_mqtt_stream_ends_and_draws_only_sound_acks(on_board, rng, cases):
    sound = (
        CONNACK + publish(b"k/s/ack", b"{}", b"\0\1") + publish(b"k/s/time", b"x" * 130, b"\0\2")
    )
    words = [b"\x32\x00", b"\x32\x02\xff\xff", b"\x30\xff\xff\xff\x7f", b"\x34", b"\xff" * 5]
    streams = [{"bytes": damage(rng, sound, words).hex()} for _ in cases(1500)]
    for given, result in on_board("mqtt_stream", streams):
        sent = bytes.fromhex(result["sent"])
        assert all(sent[at : at + 2] == b"\x40\x02" for at in range(0, len(sent), 4)), given
        assert b"\x20" in bytes.fromhex(given["bytes"]) or not result["welcome"], given


def test_only_a_synchronised_servers_answer_to_our_question_gives_the_time(on_board, rng, cases):
    def case():
        unix_s, fraction = rng.randrange(1_700_000_000, 4_100_000_000), rng.randrange(2**32)
        leap, mode = rng.randrange(4), rng.choice([4, 4, 4, 3, 5])
        stratum, nonce = (
            rng.choice([1, 2, 15, 0, 16]),
            rng.choice([b"thenonce"] * 3 + [b"another."]),
        )
        reply = bytes([leap << 6 | 4 << 3 | mode, stratum]) + rng.randbytes(22) + nonce
        reply += rng.randbytes(8) + struct.pack(">II", (unix_s + 2_208_988_800) % 2**32, fraction)
        size = rng.choice([48, 48, 68, 47, 32])
        sound = leap < 3 and mode == 4 and 1 <= stratum <= 15 and nonce == b"thenonce" and size > 47
        replies = [noise(rng, 60).hex(), (reply + bytes(20))[:size].hex()]
        return {
            "replies": replies,
            "is": unix_s * 1000 + fraction * 1000 // 2**32 if sound else None,
        }

    for given, result in on_board("ntp_reply", [case() for _ in cases(1000)]):
        assert result == given["is"], given


def hostile(rng, document):
    """Damaged as text, or with one value replaced by something that a parser may choke on."""
    if rng.random() < 0.5:
        return damage(rng, json.dumps(document).encode(), JSON_WORDS)
    word = rng.choice(JSON_WORDS)
    text = json.dumps(document | {rng.choice(list(document)): "@"}).encode()
    return text.replace(b'"@"', rng.choice([word, b'"' + word + b'"']))


def test_a_damaged_ack_frees_no_more_than_it_says(on_board, rng, cases):
    acks = [hostile(rng, {"log": "9f3c21aa", "seq": 41}) for _ in cases(1000)]
    for given, seq in on_board("commands", [{"way": "ack", "bytes": ack.hex()} for ack in acks]):
        text = bytes.fromhex(given["bytes"])
        assert seq == 0 or (b'"9f3c21aa"' in text and str(abs(seq)).encode() in text), text


@pytest.mark.slow
def test_every_command_gets_a_reply_in_json_and_no_forged_one_runs(on_board, rng, cases):
    request = {"id": "c41f", "nonce": "5d0e", "command": "count", "args": {"n": 7}}

    def signed(body):
        mac = hmac.digest(b"\xab" * 32, b"command\ns\n" + body.encode(), "sha256")
        return {"v": 1, "body": body, "mac": mac.hex()}

    def case():
        way = rng.choice(["console", "forged", "signed"])
        if way == "forged":
            data = hostile(rng, signed(json.dumps(request)) | {"mac": "0" * 64})
        elif way == "signed":
            body = hostile(rng, request).decode(errors="replace")
            data = json.dumps(signed(body), ensure_ascii=False).encode()
        else:
            data = hostile(rng, request)
        return {"way": way, "bytes": data[:16_000].hex()}

    ran = set()
    for given, result in on_board("commands", [case() for _ in cases(1500)]):
        reply = json.loads(bytes.fromhex(result["reply"]).decode())
        assert "refused" in reply or given["way"] != "forged", given
        assert (
            "ok" in (json.loads(reply["body"]) if "body" in reply else reply) or "refused" in reply
        )
        ran |= {given["way"]} if result["runs"] else set()
    assert ran == {"console", "signed"}

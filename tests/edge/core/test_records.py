import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.core.records import Invalid, Message, parse_message
from tests.support.edge import message, record


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"seconds": 0}, "seconds"),
        ({"start": "yesterday"}, "start"),
        ({"start": 1781856000000}, "start"),
        ({"values": {"co_ppb": "high"}}, "values"),
        ({"values": {"co_ppb": True}}, "values"),
        ({"values": {"co_ppb": float("nan")}}, "not finite"),
        ({"values": {"co_ppb": float("inf")}}, "not finite"),
        ({"values": {"co ppb,x=1": 1}}, "values"),
        ({"values": {"co_ppb\n": 1}}, "values"),
        ({"values": {"time": 1}}, "`time` cannot name a channel"),
        ({"values": {f"gas{n}_ppb": 1 for n in range(65)}}, "length <= 64"),
        ({"vehicles": [[1, 2, "car", 30, 4]]}, "vehicles[0][1]"),
        ({"vehicles": [[1, 0, "tank", 30, 4]]}, "vehicles[0][2]"),
        ({"vehicles": [[1, 0, "car", -5, 4]]}, "vehicles[0][3]"),
        ({"vehicles": [[61, 0, "car", 30, 4]]}, "after the record's end"),
        ({"counted_seconds": 61}, "more than `seconds`"),
    ],
)
def test_a_bad_record_is_named_and_spares_its_neighbours(fields, reason):
    parsed = parse_message(message(record(1), record(2, **fields), record(3)))
    assert [valid.record.seq for valid in parsed.valid] == [1, 3]
    [invalid] = parsed.invalid
    assert invalid.seq == 2
    assert reason in invalid.reason


@pytest.mark.parametrize("spelling", [b"nan", b"-inf", b"1e999"])
def test_numbers_as_micropython_spells_them_spoil_one_record_only(spelling):
    parsed = parse_message(message(record(1), record(2)).replace(b"801.0", spelling))
    assert [invalid.seq for invalid in parsed.invalid] == [1]
    assert [valid.record.seq for valid in parsed.valid] == [2]


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xff\xfe",
        b"[]",
        b"[" * 100_000,
        b'{"v": 1, "log": "x", "oldest": 1, "records": [' + b"[" * 100_000,
        message(record(1)).replace(b'"v": 1', b'"v": 2'),
        message(record(1), log=""),
        message(*[{"seq": 1}] * 1001),
        message(record(1, padding="x" * 2**20)),
    ],
    ids=range(9),
)
def test_an_unreadable_message_has_no_number_to_ack(payload):
    parsed = parse_message(payload)
    assert isinstance(parsed, Invalid)
    assert parsed.seq is None


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=8,
)


@pytest.mark.slow
@given(st.sampled_from(["start", "values", "raw", "flags", "vehicles", "serials"]), json_values)
def test_whatever_a_field_holds_the_record_keeps_its_number(field, value):
    parsed = parse_message(message(record(7, **{field: value})))
    assert isinstance(parsed, Message)
    numbers = [each.record.seq for each in parsed.valid] + [each.seq for each in parsed.invalid]
    assert numbers == [7]


def test_fields_from_later_firmware_are_kept():
    [valid] = parse_message(message(record(1, battery={"volts": 12}))).valid
    assert json.loads(valid.payload)["battery"] == {"volts": 12}

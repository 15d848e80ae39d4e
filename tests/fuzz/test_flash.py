"""The firmware's reader of its own log, on real littlefs."""

import pytest

from tests.fuzz.damage import damage, flip_bit

pytestmark = pytest.mark.slow


NOTE_WORDS = [b"null", b"[]", b'"x"', b"{}", b"[1]", b"1.5"]


def test_a_damaged_log_never_gives_a_wrong_record_or_stops_the_station(on_board, rng, cases):
    [(_, sound)] = on_board("flash_damage", [None])
    files = [bytes.fromhex(each) for each in sound["files"]]
    notes = len(files) - 1

    def case():
        file, flipped = rng.randrange(len(files)), rng.random() < 0.3
        content = flip_bit(rng, files[file]) if flipped else damage(rng, files[file], NOTE_WORDS)
        return {"file": file, "bytes": content.hex(), "flipped": flipped}

    wrong_shapes = [
        b"[]",
        files[notes].replace(b"[[1,", b'[["1",'),
        files[notes].replace(b": 0", b": []"),
    ]
    known = [{"file": notes, "bytes": each.hex(), "flipped": False} for each in wrong_shapes]
    for given, result in on_board("flash_damage", known + [case() for _ in cases(150)]):
        *old, new = result["records"]
        assert new["values"] == {"co_ppb": 99}, given
        assert isinstance(result["dropped"], int), given
        kept = [each for each in old if not each.get("lost")]
        assert all(each == sound["records"][each["seq"] - 1] for each in kept), given
        assert len(kept) >= (30 if given["file"] == notes else 20), given
        if given["flipped"]:
            assert new["seq"] > 30, given

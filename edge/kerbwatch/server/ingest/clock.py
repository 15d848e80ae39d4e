"""Tells stations the time, for sites that can reach no time server."""

import msgspec


class _Question(msgspec.Struct):
    nonce: int


def time_answer(question: bytes, now_s: float) -> bytes | None:
    """The nonce lets the station tell this answer from one that was held up or replayed."""
    try:
        nonce = msgspec.json.decode(question[:200], type=_Question).nonce
    except msgspec.DecodeError:
        return None
    return msgspec.json.encode({"nonce": nonce, "unix_ms": round(now_s * 1000)})

"""HMAC-SHA256 (RFC 2104) with the station's key. MicroPython has no `hmac` built in."""

from binascii import unhexlify
from hashlib import sha256

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.drivers import Section

_BLOCK_BYTES = 64


def mac(config: "Section", purpose: str, text: str) -> bytes:
    """Signs a text. The purpose and station are included, so it is valid nowhere else."""
    key = unhexlify(config["key"])
    key += bytes(_BLOCK_BYTES - len(key))
    inner = sha256(bytes(byte ^ 0x36 for byte in key))
    inner.update((purpose + "\n" + config["station"] + "\n" + text).encode())
    return bytes(sha256(bytes(byte ^ 0x5C for byte in key) + inner.digest()).digest())


def same(one: bytes, other: bytes) -> bool:
    """Compares digests, so that the time taken does not show where two texts differ."""
    return bool(sha256(one).digest() == sha256(other).digest())

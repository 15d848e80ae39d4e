"""How roll-ups are packed into rows. Part of schema version 3."""

from collections.abc import Collection

import msgspec
import zstandard

from kerbwatch.models.intervals.summary import Means, Summary

_encode = msgspec.msgpack.Encoder().encode
_decode_summary = msgspec.msgpack.Decoder(Summary).decode
_decode_names = msgspec.msgpack.Decoder(dict[str, msgspec.Raw]).decode
_decode_hours = msgspec.msgpack.Decoder(dict[int, tuple[float | None, float]]).decode


def pack(rollup: Summary | Means) -> bytes:
    return zstandard.compress(_encode(rollup))


class RollupCodec:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._decompress = zstandard.ZstdDecompressor().decompress

    def unpack_summary(self, blob: bytes) -> Summary:
        return _decode_summary(self._decompress(blob))

    def unpack_means(self, blob: bytes, names: Collection[str] | None) -> Means:
        return {
            name: _decode_hours(hours)
            for name, hours in _decode_names(self._decompress(blob)).items()
            if names is None or name in names
        }

"""Keeps the embedded broker from buffering whatever a packet's header announces, up to 256 MiB."""

import io

from amqtt.adapters import ReaderAdapter

from kerbwatch.core.records import MAX_PACKET_BYTES

_MAX_LENGTH_BYTES = 4


class PacketReader(ReaderAdapter):  # type: ignore[misc]
    """Hands amqtt one whole packet at a time. One that is too long ends the connection."""

    def __init__(self, stream: ReaderAdapter) -> None:
        self._stream = stream
        self._packet = io.BytesIO()
        self._left_bytes = 0

    async def read(self, n: int = -1) -> bytes:
        if n > 0 and not self._left_bytes:
            packet = await self._next_packet()
            self._packet, self._left_bytes = io.BytesIO(packet), len(packet)
        if not 0 <= n <= self._left_bytes:
            raise ValueError("a field runs past the end of its packet")
        self._left_bytes -= n
        return self._packet.read(n)

    async def _next_packet(self) -> bytes:
        head = await self._stream.read(2)
        while head[-1] & 0x80 and len(head) <= _MAX_LENGTH_BYTES:
            head += await self._stream.read(1)
        length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
        if head[-1] & 0x80 or length > MAX_PACKET_BYTES:
            raise ValueError(f"a packet is over {MAX_PACKET_BYTES:,} bytes")
        return bytes(head + await self._stream.read(length))

    def feed_eof(self) -> None:
        self._stream.feed_eof()

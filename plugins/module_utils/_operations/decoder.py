"""The main loop of a sandbox that only decompresses. It makes no calls, and knows of no file."""

from __future__ import annotations

from .._formats import codecs
from .._protocol.errors import DiskError
from .._protocol.wire import Wire


def serve(wire: Wire) -> None:
    """A request has `streams` end to end, each as its length, size and codec. `sound` is how many of them decompress
    before the first that does not. Their bytes are sent back if they are `wanted`.
    """
    while True:
        request, data = wire.receive()
        position, plain = 0, []
        try:
            for length, size, codec in request["streams"]:
                piece = codecs.decompress(data[position : position + length], size, codec)
                if len(piece) != size:
                    break
                plain.append(piece if request["wanted"] else b"")
                position += length
        except DiskError as error:
            wire.send_error(error)
        else:
            wire.send("result", b"".join(plain), sound=len(plain))

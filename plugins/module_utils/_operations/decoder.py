"""The main loop of a sandbox that only decompresses. It makes no calls, and knows of no file."""

from __future__ import annotations

from .._formats import codecs
from .._protocol.errors import DiskError
from .._protocol.wire import Wire


def serve(wire: Wire) -> None:
    """A request lists `streams`, each as its start and end in the data, its size and its codec. `sound` is how many
    decompress before the first that does not. Their bytes are sent back if they are `wanted`.
    """
    while True:
        request, data = wire.receive()
        plain = []
        try:
            for start, end, size, codec in request["streams"]:
                piece = codecs.decompress(data[start:end], size, codec)
                if len(piece) != size:
                    break
                plain.append(piece if request["wanted"] else b"")
        except DiskError as error:
            wire.send_error(error)
        else:
            wire.send("result", b"".join(plain), sound=len(plain))

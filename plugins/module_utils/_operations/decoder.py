"""The main loop of a sandbox that only decompresses. It makes no calls, and knows of no file."""

from __future__ import annotations

from .._formats import codecs
from .._protocol.errors import DiskError
from .._protocol.wire import Wire


def serve(wire: Wire) -> None:
    """A request lists `streams`, each as its start and end in the data, its size and its codec. `sound` is how many
    decompress before the first that does not. Their bytes are sent back if they are `wanted`.
    """
    output = memoryview(bytearray())
    while True:
        request, data = wire.receive()
        if len(output) < (total := sum(size for _start, _end, size, _codec in request["streams"])):
            output = memoryview(bytearray(total))
        sound = filled = 0
        try:
            for start, end, size, codec in request["streams"]:
                if not codecs.decompress(data[start:end], output[filled : filled + size], codec):
                    break
                sound += 1
                filled += size if request["wanted"] else 0
        except DiskError as error:
            wire.send_error(error)
        else:
            wire.send("result", output[:filled], sound=sound)

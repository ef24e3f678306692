"""The main loop of a sandbox that only decompresses. It makes no calls, and knows of no file."""

from __future__ import annotations

from .._formats import codecs
from .._protocol.errors import DiskError
from .._protocol.patches import Decompress, Decompressed
from .._protocol.values import validate
from .._protocol.wire import CODECS, Wire


def serve(wire: Wire) -> None:
    output = memoryview(bytearray())
    while True:
        message, data = wire.receive()
        request = validate(Decompress, message)
        if len(output) < (total := sum(size for _start, _end, size, _codec in request.streams)):
            output = memoryview(bytearray(total))
        sound = filled = 0
        try:
            for start, end, size, codec in request.streams:
                if not codecs.decompress(data[start:end], output[filled : filled + size], CODECS[codec]):
                    break
                sound += 1
                filled += size if request.wanted else 0
        except DiskError as error:
            wire.send_error(error)
        else:
            wire.send_value("result", Decompressed(sound), output[:filled])

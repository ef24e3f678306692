"""The main loop of a codec sandbox. It makes no calls, and knows of no file."""

from __future__ import annotations

from .._formats import codecs
from .._protocol.errors import DiskError
from .._protocol.pieces import CODECS, Compress, Compressed, Decompress, Decompressed
from .._protocol.values import validate
from .._protocol.wire import Wire


def serve(wire: Wire) -> None:
    output = memoryview(bytearray())
    while True:
        message, data = wire.receive()
        try:
            if message["kind"] == "compress":
                unit, codec = validate(Compress, message)
                streams = codecs.compress(data, unit, CODECS[codec])
                wire.send_value("result", Compressed(list(map(len, streams))), b"".join(streams))
                continue
            request = validate(Decompress, message)
            if len(output) < (total := sum(stream[2] for stream in request.streams)):
                output = memoryview(bytearray(total))
            sound, filled = _decompress(request, memoryview(data), output)
            wire.send_value("result", Decompressed(sound), output[:filled])
        except DiskError as error:
            wire.send_error(error)


def _decompress(request: Decompress, data: memoryview, output: memoryview) -> tuple[int, int]:
    """How many streams are sound, and how much of the `output` is to go back."""
    sound = filled = 0
    for start, end, size, codec, mark in request.streams:
        if not codecs.decompress(data[start:end], output[filled : filled + size], CODECS[codec], mark):
            break
        sound += 1
        filled += size if request.wanted else 0
    return sound, filled

"""A sparse file in memory, which is as cheap to copy as it is to lengthen."""

PAGE = 4096
_BLANK = bytes(PAGE)


class MemoryFile:
    """It has what a `Session` needs of a `File`. Pages of zeros are holes."""

    is_block = False
    room_to_grow = 0
    fd = -1

    def __init__(self, name, data=b""):
        self.name = name
        self.length = 0
        self.pages = {}
        self.write(0, data)

    @property
    def usage(self):
        return len(self.pages) * PAGE

    def copy(self):
        twin = MemoryFile(self.name)
        twin.length, twin.pages = self.length, dict(self.pages)
        return twin

    def read(self, offset, length):
        buffer = bytearray(length)
        self._gather(memoryview(buffer), offset)
        return bytes(buffer)

    def read_into(self, buffer, offset):
        buffer[:] = bytes(len(buffer))
        self._gather(buffer, offset)

    def stored(self, start):
        first = min((number for number in self.pages if number >= start // PAGE), default=None)
        if first is None or start >= self.length:
            return None
        beyond = first
        while beyond in self.pages:
            beyond += 1
        return max(start, first * PAGE), min(beyond * PAGE, self.length)

    def write(self, offset, data):
        end = offset + len(data)
        for number in range(offset // PAGE, -(-end // PAGE)):
            low, high = max(offset, number * PAGE), min(end, (number + 1) * PAGE)
            self._put(number, low % PAGE, data[low - offset : high - offset])
        self.length = max(self.length, end)

    def zero(self, offset, length):
        for number, low, high in self.pieces(offset, length):
            self._put(number, low % PAGE, _BLANK[: high - low])

    def truncate(self, length):
        self.zero(length, max(0, self.length - length))
        self.length = length

    def pieces(self, offset, length):
        """The number of each page that has data in a range, and the start and end of its share."""
        span = range(offset // PAGE, -(-(offset + length) // PAGE) if length else 0)
        few, many = (span, self.pages) if len(span) < len(self.pages) else (self.pages, span)
        return [(n, max(offset, n * PAGE), min(offset + length, (n + 1) * PAGE)) for n in few if n in many]

    def _gather(self, buffer, offset):
        for number, low, high in self.pieces(offset, len(buffer)):
            buffer[low - offset : high - offset] = self.pages[number][low % PAGE : high - number * PAGE]

    def _put(self, number, at, data):
        old = self.pages.pop(number, _BLANK)
        if (page := old[:at] + data + old[at + len(data) :]) != _BLANK:
            self.pages[number] = page

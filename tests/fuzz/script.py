"""A fuzzer's bytes, read as a series of choices. Every string of bytes is a valid script."""


class Script:
    """Past its end, every choice is the first."""

    def __init__(self, data):
        self._data = data
        self._position = 0

    def __bool__(self):
        return self._position < len(self._data)

    def take(self, length):
        self._position += length
        return self._data[self._position - length : self._position].ljust(length, b"\0")

    def number(self, length=1):
        return int.from_bytes(self.take(length), "little")

    def pick(self, choices):
        return choices[self.number(1 if len(choices) <= 256 else 2) % len(choices)]

    def edge(self):
        """A number at or beside a power of two, up to 2^64."""
        choice = self.number()
        return (1 << choice % 65) + (0, -1, 1, -512)[choice // 65]

"""The options of a target format: qemu-img's `-o` names, with values as YAML delivers them."""

from __future__ import annotations

from collections.abc import Mapping

from .._protocol.errors import Code, DiskError
from .._protocol.units import parse_size


class Options:
    def __init__(self, values: Mapping[str, object], size: int) -> None:
        self.size = size
        """Of the disk. Some defaults depend on it."""
        self._values = values
        self._known: set[str] = set()

    def text(self, name: str) -> str | None:
        self._known.add(name)
        value = self._values.get(name)
        if isinstance(value, bool):
            return "on" if value else "off"
        return None if value is None else str(value)

    def choice(self, name: str, choices: tuple[str, ...]) -> str:
        """In any letter case. The first choice is the default."""
        wanted = (self.text(name) or choices[0]).lower()
        for choice in choices:
            if choice.lower() == wanted:
                return choice
        raise self.invalid(name, f"is not one of {', '.join(choices)}")

    def flag(self, name: str) -> bool:
        return self.choice(name, ("off", "on", "false", "true", "no", "yes")) in ("on", "true", "yes")

    def power_of_two(self, name: str, default: int, least: int, most: int) -> int:
        value = parse_size(self.text(name) or default, name)
        if value & (value - 1) or not least <= value <= most:
            raise self.invalid(name, f"is not a power of two from {least} to {most}")
        return value

    def invalid(self, name: str, reason: str) -> DiskError:
        return DiskError(Code.INVALID_ARGUMENT, f"The option {name}: {self._values.get(name)!r} {reason}.")

    def refuse_others(self) -> None:
        """Raise for any option that the format did not ask for."""
        for name in self._values:
            if name.startswith("encrypt"):
                raise DiskError(Code.UNSUPPORTED, f"The option {name} asks for encryption, which is not supported.")
            if name not in self._known:
                raise self.invalid(name, f"is not known for this format, which has {', '.join(sorted(self._known))}")

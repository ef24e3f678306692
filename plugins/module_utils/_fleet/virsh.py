"""libvirt, through virsh. No command here makes libvirt look inside an image, apart from starting a domain."""

from __future__ import annotations

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

from .._protocol.errors import Code, DiskError
from . import markup, programs

_NOT_TEXT = re.compile(r"-?[0-9.]+|True|False|None")


class Libvirt:
    def __init__(self, uri: str | None) -> None:
        self._connect = [] if uri is None else [f"--connect={uri}"]

    def ask(self, command: str, *arguments: str, stdin: str = "") -> str:
        """Give each name as `--option=name`, so that it cannot be taken for an option."""
        return programs.output("virsh", "--quiet", *self._connect, command, *arguments, stdin=stdin)

    def domains(self, *filters: str) -> list[Domain]:
        lines = self.ask("list", "--uuid", "--name", *filters).split("\n")
        return [Domain(self, *line.split(" ", 1)) for line in lines if line]

    def domain(self, name: str) -> Domain:
        """virsh itself would take a name that is a number for the id of some other domain."""
        domains = self.domains("--all")
        found = [each for each in domains if each.name == name] or [each for each in domains if each.uuid == name]
        if not found:
            advice = "Check the name and uri."
            if _NOT_TEXT.fullmatch(name):
                advice += " Quote a name such as 010, 1.10 or off, which YAML otherwise turns into another value."
            raise DiskError(Code.NOT_FOUND, f"{self.ask('uri').strip()} has no domain {name!r}. {advice}")
        return found[0]

    def volume_path(self, pool: str, volume: str) -> str:
        return self.ask("vol-path", f"--pool={pool}", f"--vol={volume}").rstrip("\n")

    def pool_folder(self, pool: str) -> str | None:
        return markup.parse(self.ask("pool-dumpxml", f"--pool={pool}")).findtext("target/path")


class Domain(NamedTuple):
    libvirt: Libvirt
    uuid: str
    name: str

    def ask(self, command: str, *arguments: str, stdin: str = "") -> str:
        return self.libvirt.ask(command, f"--domain={self.uuid}", *arguments, stdin=stdin)

    def state(self) -> str:
        """`transient`, `saved`, or libvirt's own word, such as `running`, `paused` or `shut off`."""
        lines = (line.partition(":") for line in self.ask("dominfo").split("\n"))
        facts = {key: value.strip() for key, _, value in lines}
        if facts["Persistent"] != "yes":
            return "transient"
        return "saved" if facts["State"] == "shut off" and facts["Managed save"] != "no" else facts["State"]

    def definition(self) -> Element:
        return markup.parse(self.ask("dumpxml", "--inactive", "--security-info"))

    def define(self, definition: Element) -> None:
        self.libvirt.ask("define", "--file=/dev/stdin", stdin=markup.text_of(definition))

    def snapshots(self) -> dict[str, Element]:
        return {name: self.snapshot(name) for name in self.ask("snapshot-list", "--name").split("\n") if name}

    def snapshot(self, name: str) -> Element:
        return markup.parse(self.ask("snapshot-dumpxml", f"--snapshotname={name}", "--security-info"))

    def forget_snapshot(self, name: str) -> None:
        self.ask("snapshot-delete", f"--snapshotname={name}", "--metadata")

    def redefine_snapshot(self, name: str, snapshot: Element) -> None:
        facts = self.ask("snapshot-info", f"--snapshotname={name}").split("\n")
        current = ["--current"] if ["Current:", "yes"] in map(str.split, facts) else []
        self.ask("snapshot-create", "--xmlfile=/dev/stdin", "--redefine", *current, stdin=markup.text_of(snapshot))

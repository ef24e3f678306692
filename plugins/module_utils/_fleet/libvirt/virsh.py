"""libvirt, through virsh. No command here makes libvirt look inside an image, apart from starting a domain."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..._protocol.errors import Code, DiskError
from .. import programs
from . import connection, markup

_NOT_TEXT = re.compile(r"-?[0-9.]+|True|False|None")
_TIME_TO_START = 3600.0  # Waking a saved domain reads all its memory.
_BATCH = 64  # The script is one argument, which may have 128 KiB.
_LONGEST_SCRIPT = 30_000  # Characters, of up to four bytes each.
_ONLY_READING = {
    *("hostname", "uri", "list", "vol-path", "pool-dumpxml"),
    *("dominfo", "domjobinfo", "domstate", "domblkinfo", "domtime", "dumpxml", "managedsave-dumpxml"),
    *("snapshot-list", "snapshot-info", "snapshot-current", "snapshot-dumpxml"),
    *("checkpoint-list", "checkpoint-dumpxml"),
}
"""Any other command is logged."""


class Libvirt:
    def __init__(self, uri: str | None) -> None:
        chosen = connection.resolve(uri)
        self._connect = [] if chosen.uri is None else [f"--connect={chosen.uri}"]
        if chosen.uses_network:
            chosen.require_own_daemon(self.ask("hostname").strip())

    def ask(self, command: str, *arguments: str, stdin: str = "") -> str:
        """Give each name as `--option=name`, so that it cannot be taken for an option."""
        seconds = _TIME_TO_START if command in ("start", "restore") else None
        run = programs.output if command in _ONLY_READING or "--raw" in arguments else programs.change
        return run("virsh", "--quiet", *self._connect, command, *arguments, stdin=stdin, seconds=seconds)

    def read_many(self, commands: Iterable[Sequence[str]]) -> str:
        """What they print, one after the other. One that fails prints nothing, so check that all have answered."""
        script = "; ".join([*map(shlex.join, commands), "echo"])
        return programs.output("virsh", "--quiet", *self._connect, script)

    def read_each(self, commands: Sequence[Sequence[str]], seconds: float | None = None) -> list[str]:
        """What each prints, which is nothing if it fails. Raises if the connection is lost on the way."""
        mark, answers = os.urandom(8).hex(), []
        for batch in _in_scripts(f"{shlex.join(command)}; echo {mark}; " for command in commands):
            text = programs.output("virsh", "--quiet", *self._connect, batch + "uri", seconds=seconds)
            answers += [answer.strip("\n") for answer in text.split(mark)[:-1]]
        if len(answers) != len(commands):
            raise DiskError(Code.IO_ERROR, f"virsh answered {len(answers)} of {len(commands)} questions.")
        return answers

    def domains(self, *filters: str) -> list[Domain]:
        lines = self.ask("list", "--uuid", "--name", *filters).split("\n")
        return [Domain(self, *line.split(" ", 1)) for line in lines if line]

    def domain(self, name: str, among: Sequence[Domain] | None = None) -> Domain:
        """virsh itself would take a name that is a number for the id of some other domain."""
        domains = self.domains("--all") if among is None else among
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


def _in_scripts(commands: Iterable[str]) -> Iterator[str]:
    script = ""
    for command in commands:
        if len(script) + len(command) > _LONGEST_SCRIPT:
            yield script
            script = ""
        script += command
    if script:
        yield script


class Domain(NamedTuple):
    libvirt: Libvirt
    uuid: str
    name: str

    def ask(self, command: str, *arguments: str, stdin: str = "") -> str:
        return self.libvirt.ask(command, f"--domain={self.uuid}", *arguments, stdin=stdin)

    def facts(self, command: str, *arguments: str) -> dict[str, str]:
        """For a command that prints lines of `Name: value`."""
        lines = (line.partition(":") for line in self.ask(command, *arguments).split("\n"))
        return {key: value.strip() for key, _, value in lines}

    def has_block_job(self, target: str) -> bool:
        return bool(self.ask("blockjob", f"--path={target}", "--raw").strip())

    def state(self) -> str:
        """`transient`, `saved`, or libvirt's own word, such as `running`, `paused` or `shut off`."""
        facts = self.facts("dominfo")
        if facts["Persistent"] != "yes":
            return "transient"
        return "saved" if facts["State"] == "shut off" and facts["Managed save"] != "no" else facts["State"]

    def definition(self) -> Element:
        return markup.parse(self.ask("dumpxml", "--inactive", "--security-info"))

    def running_xml(self) -> Element:
        """The definition, if the domain is off."""
        return markup.parse(self.ask("dumpxml"))

    def define(self, definition: Element) -> None:
        self.libvirt.ask("define", "--file=/dev/stdin", stdin=markup.text_of(definition))

    def snapshots(self) -> dict[str, Element]:
        """Parents first. One virsh reads many, since starting it takes far longer than a question does."""
        names, found = self._names("snapshot-list"), {}
        for start in range(0, len(names), _BATCH):
            asked = (f"--snapshotname={name}" for name in names[start : start + _BATCH])
            commands = [["snapshot-dumpxml", f"--domain={self.uuid}", each, "--security-info"] for each in asked]
            for snapshot in markup.parse(f"<all>{self.libvirt.read_many(commands)}</all>"):
                found[snapshot.findtext("name", "")] = snapshot
        return found if list(found) == names else self._each("snapshot-list", self.snapshot)

    def snapshot(self, name: str) -> Element:
        return markup.parse(self.ask("snapshot-dumpxml", f"--snapshotname={name}", "--security-info"))

    def forget_snapshot(self, name: str) -> None:
        self.ask("snapshot-delete", f"--snapshotname={name}", "--metadata")

    def is_current_snapshot(self, name: str) -> bool:
        return self.facts("snapshot-info", f"--snapshotname={name}")["Current"] == "yes"

    def current_snapshot(self, names: Iterable[str]) -> str | None:
        """`names` are all that it has."""
        try:
            return self.ask("snapshot-current", "--name").removesuffix("\n")
        except programs.NoAnswerError:
            raise
        except DiskError:  # As it does if there is none.
            return next(filter(self.is_current_snapshot, names), None)

    def redefine_snapshot(self, name: str, snapshot: Element) -> None:
        self.put_snapshot(snapshot, is_current=self.is_current_snapshot(name))

    def put_snapshot(self, snapshot: Element, *, is_current: bool) -> None:
        """Only its metadata."""
        current = ["--current"] if is_current else []
        self.ask("snapshot-create", "--xmlfile=/dev/stdin", "--redefine", *current, stdin=markup.text_of(snapshot))

    def checkpoints(self) -> dict[str, Element]:
        return self._each("checkpoint-list", self.checkpoint)

    def checkpoint(self, name: str, *, with_domain: bool = False, with_sizes: bool = False) -> Element:
        details = ["--security-info" if with_domain else "--no-domain", *(["--size"] if with_sizes else [])]
        return markup.parse(self.ask("checkpoint-dumpxml", f"--checkpointname={name}", *details))

    def redefine_checkpoint(self, checkpoint: Element) -> None:
        self.ask("checkpoint-create", "--xmlfile=/dev/stdin", "--redefine", stdin=markup.text_of(checkpoint))

    def forget_checkpoint(self, name: str) -> None:
        self.ask("checkpoint-delete", f"--checkpointname={name}", "--metadata")

    def _names(self, listing: str) -> list[str]:
        return [name for name in self.ask(listing, "--name", "--topological").split("\n") if name]

    def _each(self, listing: str, read: Callable[[str], Element]) -> dict[str, Element]:
        """Parents first. One that is deleted before it is read is passed over."""
        found = {}
        for name in self._names(listing):
            try:
                found[name] = read(name)
            except DiskError:
                if name in self._names(listing):
                    raise
        return found

"""Users that only the caller knows of, such as the disks, snapshots and saved states of domains."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..storage.files import Identity
from ..task.task import Task
from .graph import Graph, Node
from .listing import Candidate


class Claim(NamedTuple):
    """`user` uses the image at `path`, and so all that it refers to. If it `must_be_read`, nothing else says what."""

    user: str
    path: str
    format: str | None
    must_be_read: bool


class Claimed(NamedTuple):
    users: dict[Identity, str]
    """The first user of each file."""
    doubts: list[str]
    """Why there may be more."""


def follow(task: Task, claims: Iterable[Claim]) -> Claimed:
    graph = Graph(task)
    nodes = []
    for claim in claims:
        candidate = Candidate(claim.path, os.path.realpath(os.path.dirname(claim.path)), claim.must_be_read)
        nodes.append((claim, graph.add(candidate, claim.format)))
    graph.follow()
    users: dict[Identity, str] = {}
    doubts: dict[str, None] = {}
    for claim, node in nodes:
        for image in graph.ancestors(node) if node else ():
            for identity in (image.file.identity, *(use.target.identity for use in image.uses)):
                users.setdefault(identity, claim.user)
        if claim.must_be_read:
            doubts.update((f"{claim.user}: {doubt}.", None) for doubt in _doubts(graph, claim, node))
    return Claimed(users, list(doubts))


def _doubts(graph: Graph, claim: Claim, node: Node | None) -> Iterator[str]:
    """What is missing may only be unmounted, and rest on anything."""
    if not node:
        yield f"{claim.path} does not exist, or cannot be reached"
        return
    if claim.format and not node.doubt and node.image.format == "raw":
        yield f"{claim.path} is no {claim.format} image"
    for image in graph.ancestors(node):
        if image.doubt:
            yield image.doubt
        if image.image.damage:
            yield f"{image.file.name} is damaged"
        for reference in image.lost:
            if reference.is_parent and reference.names:
                yield f"the backing file {reference.names[0]!r} of {image.file.name} does not exist"

"""The options of repo_snapshot. Each belongs to one kind of task, and is refused in any other."""

from __future__ import annotations

from typing import NamedTuple, Union

from ..._host.task.params import Params
from ..._host.task.retention import Retention, read_retention
from ..._protocol.errors import Code, DiskError
from .. import arguments, revert


class Take(NamedTuple):
    name: str
    user_data: object


class Delete(NamedTuple):
    name: str


class Revert(NamedTuple):
    request: revert.Request
    discard_data: bool


Action = Union[Take, Delete, Revert, Retention]


class SnapshotOptions(NamedTuple):
    repo: str
    image: str
    action: Action
    lock_timeout: int


def read_options(params: Params) -> SnapshotOptions:
    action, image = _read_action(params), arguments.name(params.text("image"), "image")
    return SnapshotOptions(params.path("repo"), image, action, params.number("lock_timeout"))


def _read_action(params: Params) -> Action:
    state = params.text("state")
    if state != "reverted":
        _refuse(params, "needs state: reverted", "discard_data", "save_as", "token")
    if state != "absent":
        _refuse(params, "needs state: absent", "match")
    if params.raw("match") is not None:
        _refuse(params, "cannot be given with match", "name", "user_data")
        return read_retention(params)
    _refuse(params, "needs match", "keep_last", "keep_within")
    if params.raw("name") is None:
        raise DiskError(Code.INVALID_ARGUMENT, "name is missing. Only state: absent can have match in its place.")
    name, user_data = arguments.name(params.text("name"), "name"), arguments.user_data(params.raw("user_data"))
    if state == "present":
        return Take(name, user_data)
    if state == "absent":
        return Delete(name)
    return _read_revert(params, name)


def _read_revert(params: Params, name: str) -> Revert:
    _refuse(params, "cannot be given with state: reverted, since the image keeps its own", "user_data")
    save_as, token = params.optional_text("save_as"), params.optional_text("token")
    if save_as is not None:
        arguments.name(save_as, "save_as")
        _refuse(params, "contradicts save_as", "discard_data")
    if token == "":
        raise DiskError(Code.INVALID_ARGUMENT, "token is empty. Give a text that stands for this one revert.")
    return Revert(revert.Request(name, save_as, token), params.flag("discard_data"))


def _refuse(params: Params, reason: str, *options: str) -> None:
    for option in options:
        is_given = params.flag(option) if option == "discard_data" else params.raw(option) is not None
        if is_given:
            raise DiskError(Code.INVALID_ARGUMENT, f"{option} {reason}.")

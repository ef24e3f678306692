"""domain_snapshot."""

from __future__ import annotations

import time
from typing import NamedTuple, Union, get_args

from ..._host.task.params import Params
from ..._host.task.results import failure
from ..._host.task.retention import Dated, Retention, read_retention
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from .. import turns
from ..arguments import IfRunning
from ..libvirt import set_aside
from ..libvirt.disks import is_storable
from ..libvirt.power import Power
from ..libvirt.virsh import Libvirt
from ..lvm.room import LvmRules
from ..options import DomainMergeOptions, DomainRules, read_limits
from ..snapshots import delete, forest, result, revert, take
from ..snapshots.context import Context
from ..snapshots.record import RecordStore
from ..snapshots.result import SnapshotResult
from ..snapshots.revert_plan import Newer, Revert
from ..snapshots.take import Quiesce, Take
from ..snapshots.tree import SnapshotTree

_LONGEST_NAME = 240
"""libvirt keeps a snapshot in a file of its name."""
_OF_ONE_STATE = {
    "present": ("name", "targets", "description", "quiesce", "min_interval", "match"),
    "absent": ("name", "match", "keep_last", "keep_within"),
    "reverted": ("name", "discard_data", "save_as", "token", "newer"),
}


class Delete(NamedTuple):
    name: str


Wanted = Union[Take, Delete, Retention, Revert]


class SnapshotOptions(NamedTuple):
    domain: str
    wanted: Wanted
    rules: DomainRules
    skips_saved: bool
    merge: DomainMergeOptions
    lock_file: str | None


def read_options(params: Params) -> SnapshotOptions:
    if_running: IfRunning = params.choice("if_running", get_args(IfRunning))
    if_saved = params.text("if_saved")
    rules = DomainRules(
        uri=params.optional_text("uri"),
        if_running=if_running,
        if_saved="restart" if if_saved == "restart" else "skip",
        shutdown_timeout=params.number("shutdown_timeout"),
    )
    merge = DomainMergeOptions(
        keep=0,
        base=None,
        allowed_paths=params.paths("allowed_paths"),
        prune_bitmaps=False,
        ignore_snapshots=params.flag("ignore_snapshots"),
        lvm=LvmRules(params.flag("lvm_extend"), params.flag("lvm_reduce"), params.size("lvm_headroom")),
        limits=read_limits(params),
        verify=params.flag("verify"),
    )
    lock_file = params.optional_path("lock_file")
    return SnapshotOptions(params.text("domain"), _read_wanted(params), rules, if_saved == "skip", merge, lock_file)


def _read_wanted(params: Params) -> Wanted:
    state = params.text("state")
    for option in sorted({option for options in _OF_ONE_STATE.values() for option in options}):
        if params.raw(option) is not None and option not in _OF_ONE_STATE[state]:
            raise DiskError(Code.INVALID_ARGUMENT, f"{option} does not go with state: {state}.")
    if state == "absent":
        return _read_deletion(params)
    if params.raw("name") is None:
        raise DiskError(Code.INVALID_ARGUMENT, f"state: {state} needs the snapshot's name.")
    return _read_take(params) if state == "present" else _read_revert(params)


def _read_take(params: Params) -> Take:
    quiesce: Quiesce = "try" if params.raw("quiesce") is None else params.choice("quiesce", get_args(Quiesce))
    targets, match = params.optional_list("targets"), params.optional_text("match")
    description = params.optional_text("description")
    if match is not None and params.raw("min_interval") is None:
        raise DiskError(Code.INVALID_ARGUMENT, "With state: present, match is only for min_interval.")
    if targets == []:
        raise DiskError(Code.INVALID_ARGUMENT, "targets is empty. Leave it out for all disks.")
    if description and not is_storable(description.replace("\n", "").replace("\t", "")):
        raise DiskError(Code.INVALID_ARGUMENT, "libvirt cannot store a description that has a control character.")
    return Take(_new_name(params, "name"), description, targets, quiesce, params.duration("min_interval"), match or "*")


def _read_deletion(params: Params) -> Delete | Retention:
    if (params.raw("name") is None) == (params.raw("match") is None):
        raise DiskError(Code.INVALID_ARGUMENT, "state: absent needs either name or match.")
    if params.raw("match") is not None:
        return read_retention(params)
    if params.raw("keep_last") is not None or params.raw("keep_within") is not None:
        raise DiskError(Code.INVALID_ARGUMENT, "keep_last and keep_within go with match, and not with name.")
    return Delete(params.text("name"))


def _read_revert(params: Params) -> Revert:
    name, token = params.text("name"), params.optional_text("token")
    save_as = None if params.raw("save_as") is None else _new_name(params, "save_as")
    newer: Newer = "refuse" if params.raw("newer") is None else params.choice("newer", get_args(Newer))
    if save_as is None and not params.flag("discard_data"):
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"A revert to {name!r} gives up all that was written since. Set discard_data: true, or keep that in a "
            "snapshot with save_as.",
        )
    if save_as is not None and params.flag("discard_data"):
        raise DiskError(Code.INVALID_ARGUMENT, "Give either discard_data or save_as.")
    if token == "":
        raise DiskError(Code.INVALID_ARGUMENT, "token is empty. Leave it out to revert on every run.")
    return Revert(name, save_as, token, newer)


def _new_name(params: Params, option: str) -> str:
    name = params.text(option)
    fits = is_storable(name) and 0 < len(name.encode()) <= _LONGEST_NAME
    if not fits or "/" in name or name.startswith(".") or name != name.strip():
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"{option}: libvirt cannot have a snapshot named {name!r}. A name has up to {_LONGEST_NAME} bytes, no "
            "slash and no control character, no dot at its start, and no space at either end.",
        )
    return name


def run(task: Task, options: SnapshotOptions) -> SnapshotResult:
    domain = Libvirt(options.rules.uri).domain(options.domain)
    with turns.waiting_for(task, options.lock_file), turns.at_domain(task, domain.uuid):
        if domain.state() == "transient":
            raise DiskError(Code.UNSUPPORTED, f"{domain.name} is transient. Make it persistent with virsh define.")
        power = Power(task, domain, options.rules)
        context = Context(task, domain, options.rules, options.merge, power, RecordStore(task, domain))
        before = SnapshotTree(domain)
        if _is_to_be_skipped(options, power):
            context.outcome.msg = f"The domain is {power.state}."
            return result.of(context, before, options.wanted, restarted=False)._replace(skipped=True)
        try:
            with power.restored_on_error():
                _work(context, before, options.wanted)
            restarted = power.restore()
        except DiskError as error:
            raise failure(error.code, error.msg, {**error.details, **result.so_far(context)}) from None
        after = result.of(context, before, options.wanted, restarted=restarted)
        return after._replace(diff=result.diff_of(before, after))


def _is_to_be_skipped(options: SnapshotOptions, power: Power) -> bool:
    if power.state == "saved":
        return options.skips_saved
    return power.is_on and options.rules.if_running == "skip"


def _work(context: Context, tree: SnapshotTree, wanted: Wanted) -> None:
    record = context.record.value
    set_aside_earlier = set_aside.left_in(context.domain.definition())
    is_unfinished = bool(record.take or record.revert or record.deletion or set_aside_earlier)
    if is_unfinished and context.task.check_mode:
        context.task.changed = True
        context.outcome.msg = "An interrupted task would be finished first, so nothing more can be foreseen."
        return
    try:
        if is_unfinished:
            if _settle(context, wanted):
                return
            tree = SnapshotTree(context.domain)
        _do(context, tree, wanted)
    except DiskError:
        try:
            revert.give_back_power(context)
        except DiskError as second:
            context.task.warn(f"{context.domain.name} could not be started again: {second.msg}")
        raise
    revert.give_back_power(context)


def _settle(context: Context, wanted: Wanted) -> bool:
    """Deal with what an interrupted task has left. Returns whether that was this very revert, which is now done."""
    if checkpoints := set_aside.left_in(context.domain.definition()):
        context.task.changed = True
        set_aside.bring_back(context.domain, checkpoints)
    if taking := context.record.value.take:
        take.settle(context, taking)
    if reverting := context.record.value.revert:
        is_own = isinstance(wanted, Revert) and wanted.is_same_as(reverting)
        is_all_to_do = is_own and revert.is_enough_to_finish(context, reverting)
        revert.settle(context, reverting, is_own=is_own)
        if is_all_to_do:
            context.outcome.msg = "The revert that an earlier run had begun was finished."
            return True
    if deleting := context.record.value.deletion:
        delete.settle(context, deleting)
    return False


def _do(context: Context, tree: SnapshotTree, wanted: Wanted) -> None:
    if isinstance(wanted, Take):
        take.take(context, tree, wanted)
    elif isinstance(wanted, Revert):
        revert.revert(context, tree, wanted)
    elif isinstance(wanted, Retention):
        delete.delete(context, tree, _expired(context, tree, wanted), may_wait=True)
    elif snapshot := tree.by_name.get(wanted.name):
        if snapshot.is_internal:
            raise tree.refusal_of_internal(snapshot)
        delete.delete(context, tree, [snapshot.name], may_wait=False)
    else:
        delete.delete(context, tree, [], may_wait=False)


def _expired(context: Context, tree: SnapshotTree, retention: Retention) -> list[str]:
    now, matching = time.time(), [each for each in tree.oldest_first() if retention.matches(each.name)]
    for snapshot in matching:
        if snapshot.is_internal:
            context.task.warn(tree.refusal_of_internal(snapshot).msg)
    external = [each for each in matching if not each.is_internal]
    if not retention.expired([Dated(each.name, each.created) for each in external], now):
        return []
    forests = forest.read_all(context, tree).values()
    unsound = {name for each in forests for name in each.unsound if name not in each.unreachable}
    return retention.expired([Dated(each.name, each.created, each.name not in unsound) for each in external], now)

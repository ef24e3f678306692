"""A model of a folder tree on a disk, and of the changes that may or may not have reached it.

Files, folders and symbolic links are known by their inode numbers. Each change belongs to one of them, and becomes
durable when that one is synced: data with its file, and a name with its folder.
"""

from pathlib import Path
from typing import NamedTuple

SECTOR = 512


class Write(NamedTuple):
    inode: int
    offset: int
    data: bytes
    mtime: int


class Truncate(NamedTuple):
    inode: int
    length: int
    mtime: int


class Access(NamedTuple):
    """`fsync` makes this durable, and `fdatasync` does not."""

    inode: int
    mode: int
    uid: int
    gid: int


class Name(NamedTuple):
    """In the folder `inode`, `node` loses the name `old` and gains the name `new`, in one step. Either may be None."""

    inode: int
    node: int
    old: "str | None"
    new: "str | None"


class Sync(NamedTuple):
    inode: int
    is_full: bool

    def covers(self, change):
        return change.inode == self.inode and (self.is_full or not isinstance(change, Access))


class Node(NamedTuple):
    """`content` is the bytes of a file, the target of a link, or a folder's dict of names and inodes."""

    content: "bytes | str | dict"
    access: Access
    mtime: int


def after(nodes, changes):
    """The nodes, by inode, once these changes have landed."""
    nodes, files = dict(nodes), {}
    for change in changes:
        node = nodes[change.inode]
        if isinstance(change, Access):
            nodes[change.inode] = node._replace(access=change)
        elif isinstance(change, Name):
            names = {name: inode for name, inode in node.content.items() if (name, inode) != (change.old, change.node)}
            if change.new:
                names[change.new] = change.node
            nodes[change.inode] = node._replace(content=names)
        else:
            if change.inode not in files:
                files[change.inode] = bytearray(node.content)
            _change_file(files[change.inode], change)
            nodes[change.inode] = node._replace(mtime=max(node.mtime, change.mtime))
    for inode, content in files.items():
        nodes[inode] = nodes[inode]._replace(content=bytes(content))
    return nodes


def _change_file(content, change):
    start = change.length if isinstance(change, Truncate) else change.offset
    content.extend(bytes(max(0, start - len(content))))
    if isinstance(change, Truncate):
        del content[start:]
    else:
        content[start : start + len(change.data)] = change.data


def walk(nodes, folder, path=Path()):
    """The path and inode of all that can be reached from `folder`, parents first."""
    for name, inode in sorted(nodes[folder].content.items()):
        yield path / name, inode
        if isinstance(nodes[inode].content, dict):
            yield from walk(nodes, inode, path / name)


def view(nodes, root):
    """What a reader finds at each path."""
    found = {}
    for path, inode in walk(nodes, root):
        content, access, _mtime = nodes[inode]
        found[str(path)] = (None if isinstance(content, dict) else content, access.mode, access.uid, access.gid)
    return found


def sectors(change):
    """A write in at most 64 pieces, cut at sector boundaries."""
    if not isinstance(change, Write) or not change.data:
        return [change]
    length = len(change.data)
    stride = -(-length // (64 * SECTOR)) * SECTOR
    cuts = [0, *range(SECTOR - change.offset % SECTOR, length, stride), length]
    return [change._replace(offset=change.offset + a, data=change.data[a:b]) for a, b in zip(cuts, cuts[1:])]

"""The syncs that no crash test can miss, by the names that the target prints."""

LAST_OF_THEIR_PLANS = {
    "Raw.grow: yield Sync() #3",
    "Raw.shrink: yield Sync()",
    "Metadata.trim: yield Sync()",
    "_Build.patches: yield Sync()",
}
"""The host syncs after every plan. The record must bear each of these out, but is not enough to put one here: a barrier
may be the last in every test only because the test that needs it is missing."""

_OF_OTHER_PROCESSES = (
    "sync_definitions: atomic.sync_if_writable(folder)",
    "DomainOwner.reconcile: repoint.sync_definitions(self._domain)",
    "Watch._note_pivot: repoint.sync_definitions(self._job.domain)",
    "make_safe: repoint.sync_definitions(job.domain)",
    "Watch._require_switched: _sync(layer.path)",
    "Watch._flush: _sync(self._base)",
    "Watch._flush: _sync(path)",
    "_sync: os.fdatasync(file.fileno())",
    "write_state_of: base.sync()",
    "discard: repoint.sync_definitions(domain)",
    "Pull.reconcile: repoint.sync_definitions(domain)",
    "Pull._require_complete: new.layers[0].sync()",
    "RecordStore.save: repoint.sync_definitions(self._domain)",
    "RecordStore.save_with: repoint.sync_definitions(self._domain)",
    "_switch: top.sync()",
    "_switch_cold: parent.sync()",
)

EXCUSED = {
    **dict.fromkeys(
        _OF_OTHER_PROCESSES, "It flushes what qemu or libvirtd has written, which the simulator cannot see."
    ),
    **dict.fromkeys(
        ("_zero: os.fsync(device.fileno())", "Overlays._create_volume: os.fsync(device.fileno())"),
        "It flushes a logical volume, and the simulator models only files and folders.",
    ),
    "Raw.grow: yield Sync()": "It makes reserved space durable, which the simulator does not model.",
    "Metadata.drop_blocks: yield Sync()": (
        "It follows holes punched into unused space. What is put there next has a barrier before anything points at it."
    ),
    "_rebuild: yield Sync() #2": (
        "The repairs that may follow are of other extents and of the descriptor, and none builds on this one."
    ),
    "Home.finish: yield Sync()": (
        "It follows the cutting off of a spent journal, which lies behind a NUL and which a second run removes."
    ),
    "Tables.extend: yield Sync() #2": (
        "It follows redundant tables that catch up. `write` and `trim` sync before a table or the header changes again."
    ),
    "Tables.trim: yield Sync()": "It follows the release of space that is durably unused, and nothing builds on that.",
    "Tables._clear_stale: yield Sync()": (
        "No reader follows an entry past the size, and the barrier that ends `extend` comes before a larger size."
    ),
}

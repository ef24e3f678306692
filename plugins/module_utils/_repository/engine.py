"""The primitives that a kind of storage offers. Nothing above knows how they are stored."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from .model import Tag, Volume


class Contents(NamedTuple):
    tags: list[Tag]
    volumes: list[Volume]
    temp_files: list[str]
    """What interrupted primitives have left. It has no meaning, and `sweep` removes it."""


class Engine(Protocol):
    """Each change is atomic, is durable when it returns, and needs the catalog lock. Reading needs no lock.

    Locks exclude other hosts too, and die with their holder.
    """

    name: str

    def exists(self) -> bool:
        """Whether a repository has been made here. Raises for one of a later version."""

    def is_vacant(self) -> bool:
        """Whether this is a place that waits for a repository, and holds nothing else."""

    def create(self) -> None:
        """Make the repository, unless another process just has."""

    def read(self) -> Contents:
        """Every tag and volume. Without the catalog lock, they may be of different moments."""

    def lock_catalog(self) -> bool:
        """Waits, since it is only ever held briefly. True if another process may have changed anything."""

    def unlock_catalog(self) -> None: ...

    def lock(self, key: str, *, shared: bool) -> bool:
        """Lock a volume by its id, or any other text. Never waits: False if another process has it."""

    def unlock(self) -> None:
        """Let go of all locks."""

    def close(self) -> None: ...

    def write_volume(self, volume: Volume) -> None:
        """Create a volume with no content, or change its metadata. Content is then published at `volume_path`."""

    def set_writable(self, volume: Volume, is_writable: bool) -> None: ...

    def delete_volume(self, volume: Volume) -> None: ...

    def create_tag(self, tag: Tag, volume: Volume) -> None:
        """A new tag is weak."""

    def write_tag(self, tag: Tag) -> None:
        """Change anything but its volume and its strength."""

    def move_tag(self, tag: Tag, old: Volume, new: Volume, tokens: tuple[str, ...]) -> None:
        """The tag has these `tokens` from the very moment at which it points to `new`."""

    def set_strong(self, tag: Tag, is_strong: bool) -> None:
        """Needs no free space, so that a full repository can be emptied."""

    def restore_path(self, tag: Tag, volume: Volume) -> None: ...

    def delete_tag(self, tag: Tag) -> None: ...

    def read_user_data(self, tag: Tag) -> object: ...

    def write_user_data(self, tag: Tag, value: object) -> None: ...

    def sweep(self) -> None: ...

    def owns(self, path: str) -> bool:
        """Whether a real path is one of the repository's own, whose references the catalog knows."""

    def volume_path(self, volume: Volume) -> str: ...

    def trial_path(self, volume: Volume) -> str:
        """Where to rehearse making a volume, even if the repository does not exist yet."""

    def tag_path(self, tag: Tag, volume: Volume) -> str:
        """What a VM opens. It follows the tag from volume to volume, for as long as the format stays the same."""

    def reference(self, tag: Tag, volume: Volume) -> str:
        """The backing file name by which a volume rests on a tag."""

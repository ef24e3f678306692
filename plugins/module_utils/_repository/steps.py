"""The steps that make, change and delete images.

Each is sealed by one primitive, marked below. Before it, a crash leaves only garbage. After it, a crash leaves only
what `fixes` finds by itself. A step takes its locks and makes its refusals before it changes anything.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack

from .._host import log
from .._host.storage.chain import ImageSpec
from .._host.task.params import checked_path
from .._protocol.errors import Code, DiskError
from . import content
from .health import Health
from .model import Reference, Tag, Volume, VolumeFormat, new_id, timestamp
from .repository import Repository


def overlay_for(tag: Tag, parent: str, size: int) -> Volume:
    """Preallocation would hide the parent, or only waste space."""
    wanted = tag.options if tag.format == "qcow2" else {}
    return Volume(new_id(), "qcow2", size, {key: wanted[key] for key in wanted if key != "preallocation"}, parent)


def add(
    repo: Repository, tag: Tag, volume: Volume, source: ImageSpec | None, user_data: object, like: Volume | None = None
) -> Tag:
    """A new image, which has been rehearsed. A copy from another repository is visible from the start, as broken."""
    repo.establish()
    repo.lock(volume)
    volume = repo.write_volume(volume)
    tag = repo.create_tag(tag._replace(volume=volume.id, size=volume.size, created=timestamp()))
    if user_data is not None:
        repo.write_user_data(tag, user_data)
    if tag.source:
        repo.mark_simulated(volume)
        return complete_copy(repo, repo.set_strong(tag, True))  # The seal.
    with ExitStack() as held:
        volume = _fill(repo, volume, source, held, like=like, abandon=tag)
        return repo.set_strong(_finish(repo, tag, volume), True)  # The seal.


def source_of(repo: Repository, reference: Reference) -> ImageSpec:
    """An image of another repository, which is neither locked nor written. qemu's locks keep it as it is."""
    other = Repository(repo.task, checked_path(reference.repo or "", "parent_repo"), is_only_read=True)
    other.observe()
    tag = other.catalog.tags.get(reference.id)
    if not tag or not tag.is_strong or Health(other, verify=False).fault(tag):
        raise DiskError(
            Code.NOT_FOUND,
            f"The image {reference.name!r} in {reference.repo} is gone or broken, so its copy cannot be completed. "
            "Bring it back, or delete the copy.",
        )
    return content.as_source(other, tag)


def complete_copy(repo: Repository, tag: Tag) -> Tag:
    volume = repo.catalog.volume_of(tag)
    repo.lock(volume)
    with ExitStack() as held:
        if tag.source and not volume.is_filled:
            source = source_of(repo, tag.source)
            if repo.task.check_mode and volume.id not in repo.simulated:
                content.rehearse(repo, volume, source)
            volume = content.fill(repo, volume, source, held, None)
        return repo.write_tag(_finish(repo, tag, volume), source=None)  # The seal.


def snapshot_tag(repo: Repository, image: Tag, name: str, volume: Volume, saved_for: str | None = None) -> Tag:
    """So far weak, and not stored."""
    return Tag(
        new_id(),
        name,
        volume.id,
        volume.size,
        volume.format,
        volume.options,
        is_mutable=False,
        snapshot_of=Reference(image.id, image.name),
        created=timestamp(),
        sequence=repo.catalog.next_sequence(),
        saved_for=saved_for,
    )


def freeze(repo: Repository, image: Tag, size: int, name: str, saved_for: str | None = None) -> Tag:
    """Put a new volume under a mutable image. Returns a weak tag for its content so far, ready to be a snapshot."""
    old = repo.catalog.volume_of(image)
    top = overlay_for(image, image.id, max(size, image.size))
    repo.lock(old, top)
    repo.lock_lineage(image)
    with ExitStack() as held:
        content.hold(repo, old, held)
        content.rehearse(repo, top)
        frozen = repo.create_tag(snapshot_tag(repo, image, name, old._replace(size=size), saved_for))
        if old.size != size:
            old = repo.write_volume(old, size=size)
        top = _fill(repo, repo.write_volume(top, parent=frozen.id), None, held, like=old, abandon=frozen)
        repo.move_tag(image, top)  # The seal.
        repo.set_writable(old, False)
    return frozen


def grow(repo: Repository, tag: Tag, size: int) -> Tag:
    volume = repo.catalog.volume_of(tag)
    repo.lock(volume)
    repo.lock_lineage(tag)
    content.require_idle(repo, volume)
    if repo.is_real(tag):
        content.grow(repo, volume, size, rehearse=True)
    tag = repo.write_tag(tag, size=size)  # The seal.
    if not repo.task.check_mode:
        content.grow(repo, volume, size)
    repo.mark_simulated(repo.write_volume(volume, size=size))
    return tag


def replace(repo: Repository, tag: Tag, format: VolumeFormat, options: Mapping[str, str]) -> Tag:
    """Give an image a volume of its own that has the same content, in another format or with other options."""
    old, health = repo.catalog.volume_of(tag), Health(repo, verify=True)
    repo.lock(old)
    repo.lock_lineage(tag)
    health.require(tag)
    if format != old.format and repo.catalog.count_dependents(tag):
        raise DiskError(
            Code.HAS_DEPENDENTS,
            f"Other images rest on {tag.name!r}, and have recorded that it is {old.format}. "
            f"Make a new image with it as the parent and format: {format}, or delete them and run repo_fix.",
        )
    if format != old.format:
        content.require_unused(repo, old)
    if health.has_snapshots(old):
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{repo.path(tag)} has internal snapshots, which a conversion would lose. Delete them first.",
        )
    new, source = Volume(new_id(), format, health.size(old), options), content.as_source(repo, tag)
    repo.lock(new)
    with ExitStack() as held:
        content.hold(repo, old, held)
        content.rehearse(repo, new, source if repo.is_real(tag) else None)
        if health.has_bitmaps(old):
            repo.task.warn(f"The bitmaps of {tag.name!r} are lost. Its next backup must be a full one.")
        tag = repo.write_tag(tag, format=format, options=options, is_converting=True)
        new = _fill(repo, repo.write_volume(new), source, held, like=old)
        tag = repo.move_tag(tag, repo.set_writable(new, tag.is_mutable))  # The seal.
        tag = repo.write_tag(tag, is_converting=False)
        discard(repo, old)
    return tag


def roll_back(
    repo: Repository, image: Tag, new: Volume, source: ImageSpec | None, tokens: tuple[str, ...], held: ExitStack
) -> None:
    """Give an image whose volume is held a `new` one of the same format, which has been rehearsed. Its content goes."""
    old = repo.catalog.volume_of(image)
    repo.lock(new)
    new = _fill(repo, repo.write_volume(new), source, held, like=old)
    if source:  # A copy takes long enough for someone to make an overlay meanwhile.
        content.require_unused(repo, old, keeps_path=True)
    # The size is stored before the seal. One above that of either volume would pass for an unfinished growth.
    repo.move_tag(image._replace(size=min(image.size, new.size)), new, tokens)  # The seal.
    discard(repo, old)


def make_immutable(repo: Repository, tag: Tag) -> Tag:
    volume = repo.catalog.volume_of(tag)
    repo.lock(volume)
    with ExitStack() as held:
        content.hold(repo, volume, held)
        tag = repo.write_tag(tag, is_mutable=False)  # The seal.
        repo.set_writable(volume, False)
    return tag


def require_deletable(repo: Repository, tag: Tag) -> None:
    """An image that is open only as the parent of another can go: no file changes until that one is closed."""
    if volume := repo.catalog.volumes.get(tag.volume or ""):
        repo.lock(volume)
        if content.is_in_use(repo, volume) and not any(
            content.is_in_use(repo, dependent) for dependent in repo.catalog.dependents(tag)
        ):
            content.require_idle(repo, volume)


def delete_image(repo: Repository, tag: Tag) -> None:
    require_deletable(repo, tag)
    log.line(f"deleting the image {tag.name}")
    repo.set_strong(tag, False)  # The seal.


def discard(repo: Repository, volume: Volume) -> None:
    """Delete a volume that is locked, unless anything may still need it."""
    if repo.catalog.tags_on(volume) or repo.catalog.doubt:
        return
    try:
        content.require_unused(repo, volume)
    except DiskError as error:
        if error.code is not Code.HAS_DEPENDENTS:
            raise
        repo.task.warn(f"{repo.engine.volume_path(volume)} is kept until a later repo_fix. {error.msg}")
        return
    repo.delete_volume(volume)


def _fill(
    repo: Repository,
    volume: Volume,
    source: ImageSpec | None,
    held: ExitStack,
    *,
    like: Volume | None = None,
    abandon: Tag | None = None,
) -> Volume:
    """A failure takes the new volume away again, and the weak tag that was made with it."""
    try:
        return content.fill(repo, volume, source, held, like)
    except DiskError:
        if abandon and abandon.volume == volume.id:
            repo.delete_tag(abandon)
        repo.delete_volume(volume)
        if abandon and abandon.volume != volume.id:
            repo.delete_tag(abandon)
        raise


def _finish(repo: Repository, tag: Tag, volume: Volume) -> Tag:
    """A source may have changed its size before the copy locked it."""
    volume = repo.set_writable(volume, tag.is_mutable)
    if not repo.task.check_mode and (size := content.describe(repo, volume).virtual_size) != volume.size:
        volume = repo.write_volume(volume, size=size)
    return repo.write_tag(tag, size=volume.size)

"""The steps that shorten chains and free space. None of them changes what any image reads as. See also `steps`."""

from __future__ import annotations

from contextlib import ExitStack

from .._protocol.errors import Code, DiskError
from . import content, steps
from .health import Health
from .model import Tag, Volume
from .repository import Repository


def delete_tag(repo: Repository, tag: Tag) -> None:
    """A weak tag, and its volume if no other tag points to that."""
    if repo.catalog.count_dependents(tag):
        raise DiskError(Code.HAS_DEPENDENTS, f"A volume that could not be deleted yet rests on the tag {tag.id}.")
    with ExitStack() as held:
        if volume := repo.catalog.volumes.get(tag.volume or ""):
            repo.lock(volume)
            content.seize(repo, volume, held)
            content.require_unused(repo, volume)
        repo.delete_tag(tag)
        if volume:
            steps.discard(repo, volume)


def delete_volume(repo: Repository, volume: Volume) -> None:
    repo.lock(volume)
    with ExitStack() as held:
        content.seize(repo, volume, held)
        content.require_unused(repo, volume)
        repo.delete_volume(volume)


def protect(repo: Repository, volume: Volume) -> None:
    repo.lock(volume)
    content.require_idle(repo, volume)
    repo.set_writable(volume, False)


def merge(repo: Repository, weak: Tag) -> None:
    """Get rid of a weak tag that has one dependent, in the direction that moves less data."""
    base, (volume,) = repo.catalog.volume_of(weak), repo.catalog.dependents(weak)
    (tag,) = repo.catalog.tags_on(volume)
    repo.lock(base, volume)
    repo.lock_lineage(weak)
    content.require_idle(repo, volume, base)
    health = Health(repo, verify=True)
    health.require(tag)
    content.require_unused(repo, base)
    if _is_better_down(repo, health, tag, volume, base) and not content.is_shared(repo, base):
        _merge_down(repo, tag, volume, base, health.size(volume))
    else:
        reparent(repo, volume, base.parent)
    delete_tag(repo, weak)


def reparent(repo: Repository, volume: Volume, parent: str | None) -> None:
    """Rest a volume on an older ancestor, or on nothing.

    Its header and its metadata cannot change together. So the metadata first names both parents, which keeps both.
    """
    tag, before = repo.catalog.tags_on(volume)[0], volume
    repo.lock(volume)
    repo.lock_lineage(tag)
    content.require_idle(repo, volume)
    health = Health(repo, verify=True)
    health.require(tag)
    if volume.is_writable and repo.is_real(tag) and (repo.task.check_mode or health.has_snapshots(volume)):
        content.pull_up(repo, volume, parent, rehearse=True)
    if not volume.leaving:
        volume = repo.write_volume(volume, parent=parent, leaving=volume.parent)
    volume = repo.set_writable(volume, True)
    try:
        if not repo.task.check_mode:
            content.pull_up(repo, volume, parent)  # The seal.
    except DiskError as error:
        volume = repo.set_writable(volume, before.is_writable)
        if error.code in (Code.IN_USE, Code.WOULD_LOSE_DATA, Code.HAS_DEPENDENTS):  # These come before the first write.
            repo.write_volume(before)
        raise
    repo.mark_simulated(repo.write_volume(repo.set_writable(volume, before.is_writable), leaving=None))


def optimize(repo: Repository, tag: Tag) -> None:
    volume = repo.catalog.volume_of(tag)
    if needs_conversion(repo, tag):
        steps.replace(repo, tag, tag.format, tag.options)
        return
    repo.lock(volume)
    if volume.parent and tag.strategy == "performance":
        reparent(repo, volume, None)
    repo.write_tag(tag, is_converting=False)


def needs_conversion(repo: Repository, tag: Tag) -> bool:
    """To save space, an image may be an overlay whatever its format. Dependents pin the format of their parent."""
    volume = repo.catalog.volume_of(tag)
    is_due = tag.is_converting or not volume.parent or tag.strategy == "performance"
    return is_due and not tag.fits(volume) and (tag.format == volume.format or not repo.catalog.count_dependents(tag))


def _is_better_down(repo: Repository, health: Health, tag: Tag, volume: Volume, base: Volume) -> bool:
    """Down, the base takes the volume's place. It must then be all that the volume was."""
    if health.size(base) > health.size(volume) or health.has_snapshots(volume) or health.has_bitmaps(volume):
        return False
    if base.format != volume.format:  # Up, an image that should be raw would have to be converted afterwards.
        return tag.is_strong and tag.fits(base) and not repo.catalog.count_dependents(tag)
    if (tag.is_strong and tag.fits(volume) and not tag.fits(base)) or not repo.is_real(tag):
        return False
    overlap = content.measure_overlap(repo, volume, quick=False)
    return overlap.own < overlap.inherited


def _merge_down(repo: Repository, tag: Tag, volume: Volume, base: Volume, size: int) -> None:
    """Until the seal the base is a mixture. Only the volume reads it, and hides every part that changes."""
    base = repo.set_writable(base, True)
    with ExitStack() as held:
        try:
            if not repo.task.check_mode:
                content.push_down(repo, volume, base, held)
        except DiskError:
            repo.set_writable(base, False)
            raise
        base = repo.write_volume(base, size=size, is_writable=volume.is_writable)
        repo.mark_simulated(base)
        repo.move_tag(tag, base)  # The seal.
        steps.discard(repo, volume)

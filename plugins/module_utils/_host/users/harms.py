"""Which of a file's users a change would harm, and how."""

from __future__ import annotations

import contextlib

from ..._protocol.errors import DiskError
from ..._protocol.requests import CompareOverlay, Comparison, Describe, Description
from ..session.session import Session
from ..storage import paths
from ..storage.chain import Chain
from ..storage.files import File
from ..task.task import Task
from .dependents import Impact
from .search import Search, User, UserKind


class Harms:
    def __init__(self, task: Task, impact: Impact, search: Search) -> None:
        self._task = task
        self._impact = impact
        self._search = search
        self._written = set(impact.written)
        self._changed = set(impact.changed)
        self._lost = set(impact.lost)
        self._deleted = set(impact.deleted)

    def first(self, count: int) -> list[str]:
        """Each further one may take a comparison of whole disks."""
        harms: dict[str, str] = {}
        impact = self._impact
        for file in dict.fromkeys((*impact.lost, *impact.deleted, *impact.changed, *impact.written)):
            for user in self._search.users_of(file):
                if len(harms) >= count:
                    break
                if user.name not in harms and (harm := self._harm_to(user, file)):
                    harms[user.name] = harm
                    for image in self._search.with_descendants(user):
                        harms.setdefault(image.file.name, f"{harm} (through {user.name})")
        return [f"{name} {harm}" for name, harm in harms.items()]

    def _harm_to(self, user: User, file: File) -> str | None:
        if user.kind is UserKind.SYMLINK:
            if file in self._deleted and not self._impact.keeps_names:
                return f"is a link to {file.name}, which is to be deleted"
            return None
        if user.kind is UserKind.HARD_LINK:
            if file in self._written or file in self._changed or file in self._lost:
                return f"is a hard link to {file.name}, and would change with it"
            return None  # To delete one name leaves the other as it is.
        if user.kind is UserKind.OTHER_VIEW:
            if file in self._written or file in self._deleted:
                return f"is the same file as {file.name}, and rests on another parent from there"
            return None
        if user.kind is UserKind.DESCRIPTOR:
            if file in self._written or self._loses(user, file):
                return f"shares a data file with it, {file.name}"
            return None
        if user.kind is UserKind.MAYBE:
            return f"may rest on {file.name}"
        return self._harm_to_overlay(user, file)

    def _harm_to_overlay(self, user: User, file: File) -> str | None:
        if file in self._lost or self._loses(user, file):
            return "would lose its parent"
        if file not in self._impact.chain.layers:
            return f"rests on {file.name}, which holds its data" if file in self._written else None
        reads_its_bytes = user.format == "raw" and file in self._written
        if file in self._changed and self._impact.removed_bitmap is not None and not reads_its_bytes:
            return self._continues(user, self._impact.removed_bitmap)
        if file in self._changed or reads_its_bytes:
            return self._compare(user, file)
        return None

    def _loses(self, user: User, file: File) -> bool:
        """It does not if it goes by another hard link."""
        by_another_name = file.links > 1 and user.via is not None and user.via.real != file.real
        return file in self._deleted and not by_another_name

    def _continues(self, user: User, bitmap: str) -> str | None:
        """Any part counts. A disabled one can be enabled, and only the part that is to go shows a gap before it."""
        for name in dict.fromkeys([user.name, *(image.file.name for image in self._search.with_descendants(user))]):
            session = Session(self._task.neighbours_sandbox)
            try:
                with contextlib.closing(Chain(name, self._policy_for(name))) as overlay:
                    answer = session.call(Describe(session.image(overlay, None), False, False), Description)
            except DiskError as error:
                return f"may hold a part of the bitmap {bitmap!r} ({error.msg})"
            if answer.error:
                return f"may hold a part of the bitmap {bitmap!r} ({answer.error.msg})"
            if any(part.name == bitmap for layer in answer.layers for part in layer.bitmaps):
                return (
                    _holds_a_part(bitmap) if name == user.name else f"lies under {name}, which {_holds_a_part(bitmap)}"
                )
        return None

    def _policy_for(self, overlay: str) -> paths.Policy:
        chain, allowed = self._impact.chain, [*self._task.scope.allowed_paths, *self._search.folders]
        return paths.Policy(chain.layers[0].name, allowed, [overlay, *(file.real for file in chain.files)])

    def _compare(self, user: User, layer: File) -> str | None:
        """An overlay that hides all that changes is not harmed."""
        chain, plan = self._impact.chain, self._impact.plan
        if not plan:
            return "would read differently"
        session = Session(self._task.neighbours_sandbox)
        try:
            with contextlib.closing(Chain(user.name, self._policy_for(user.name))) as overlay:
                request = CompareOverlay(
                    session.introduce(overlay), chain.layers.index(layer), plan.request_in(session)
                )
                answer = session.call(request, Comparison)
                has_that_parent = [file.identity for file in overlay.layers[1:2]] == [layer.identity]
        except DiskError as error:
            return f"may read differently ({error.msg})"
        if answer.differs or not has_that_parent:
            return "would read differently or stop working"
        if answer.cut_bitmaps:
            return _holds_a_part(answer.cut_bitmaps[0])
        return None


def _holds_a_part(bitmap: str) -> str:
    return f"holds a part of the bitmap {bitmap!r}, which would then pass for the whole"

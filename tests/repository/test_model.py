"""Random lives of a repository against a model in memory. Any operation may be killed before any primitive.

What a kill leaves stays there for the operations that follow.
"""

import os
import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from repository.site import PRIMITIVES, SIZE, SYSTEM_CALLS, Site, disk_of, start, was_killed
from support.qemu import K

KILLS = st.one_of(
    st.none(),
    st.tuples(st.just("primitive"), st.sampled_from([3, 2, 4, 1, 5, 0, 6, 7])),
    st.tuples(st.just("call"), st.sampled_from([*range(6, 21), *range(6)])),
)
PICKS = st.integers(0, 11)
WRITES = st.tuples(st.integers(0, 255), st.integers(1, 256), st.integers(0, 255))
FORMATS = st.sampled_from(["qcow2", "qcow2", "raw"])
STRATEGIES = st.sampled_from(["space", "space", "performance"])
TYPES = ["clean", "mend", "merge", "optimize"]
has_room = precondition(lambda self: len(self.model) < 6)


class Life(RuleBasedStateMachine):
    """`model` has the content of each image, `mutable` those that may be written, and `copies` the incomplete ones."""

    def __init__(self, engine, far, kills):
        super().__init__()
        self.scratch = Path(tempfile.mkdtemp(dir=far.folder.parent))
        self.repo, self.far, self.kills = Site(self.scratch / "repo", engine), far, kills
        self.model, self.mutable, self.copies, self.names = self.repo.expected, set(), set(), 0

    def pick(self, number, names=None):
        names = sorted((self.model.keys() if names is None else names) - self.copies)
        return names[number % len(names)] if names else None

    def new_name(self):
        self.names += 1
        return f"image {self.names}"

    def attempt(self, kill, action, name=None, content=None, mutable=None):
        """A killed `action` may or may not have given `name` the `content` and mutability. None is for no image."""
        points = {"primitive": PRIMITIVES, "call": SYSTEM_CALLS}[kill[0]] if kill else ()
        is_killed = was_killed(start(action, points, kill and kill[1]))
        self.kills.append(is_killed)
        images = self.repo.images()
        self.copies = {key for key in self.copies if key in images and images[key]["state"] == "broken"}
        image = images.get(name)
        has_happened = bool(image) == (content is not None) and (not image or image["size"] == len(content))
        assert has_happened or is_killed
        if name and has_happened:
            self.model.pop(name, None)
            self.model.update({name: content} if image else {})
            self.mutable.discard(name)
            assert not image or image["mutable"] == mutable or (is_killed and image["mutable"])
            self.mutable.update([name] if image and image["mutable"] else [])
        self.compare(images)

    def compare(self, images):
        assert images.keys() == self.model.keys()
        for name, image in images.items():
            assert image["mutable"] == (name in self.mutable)
            if name not in self.copies:
                assert image["state"] != "broken", image
                content = disk_of(image).content()
                if name in self.mutable and len(content) > len(self.model[name]):  # A killed growth was finished.
                    self.model[name] = self.model[name].ljust(self.wished_sizes[name], b"\0")
                assert content == self.model[name], name

    @initialize(format=FORMATS, write=WRITES)
    def begin(self, format, write):
        self.wished_sizes, self.taken, self.tokens = {}, [], []
        self.repo.create("first", write, format=format)
        self.mutable.add("first")

    @has_room
    @rule(kill=KILLS, format=FORMATS, strategy=STRATEGIES)
    def create(self, kill, format, strategy):
        name = self.new_name()
        options = {"size": SIZE, "format": format, "strategy": strategy, "user_data": name}
        self.attempt(kill, lambda: self.repo.image(name, **options), name, bytes(SIZE), True)

    @has_room
    @rule(kill=KILLS, format=FORMATS, is_import=st.booleans())
    def bring_in(self, kill, format, is_import):
        name = self.new_name()
        source = {"src": self.far.disk("far")} if is_import else {"parent": "far", "parent_repo": self.far}
        self.copies.update([] if is_import else [name])
        self.attempt(kill, lambda: self.repo.image(name, format=format, **source), name, self.far.expected["far"], True)

    @has_room
    @rule(kill=KILLS, pick=PICKS, format=FORMATS, strategy=STRATEGIES, mutable=st.booleans())
    def clone(self, kill, pick, format, strategy, mutable):
        if parent := self.pick(pick, self.model.keys() - self.growing):
            name, options = self.new_name(), {"format": format, "strategy": strategy, "mutable": mutable}
            self.attempt(
                kill, lambda: self.repo.image(name, parent=parent, **options), name, self.model[parent], mutable
            )

    @has_room
    @rule(kill=KILLS, pick=PICKS, write=WRITES)
    def snapshot_and_write(self, kill, pick, write):
        if image := self.pick(pick):
            name = self.new_name()
            self.attempt(kill, lambda: self.repo.snapshot(image, name), name, self.model[image], False)
            self.taken.append((image, name))
            if image in self.mutable:
                self.repo.write(image, write)

    def snapshots_of(self, image):
        """Oldest first."""
        return [name for of, name in self.taken if of == image and name in self.model]

    @rule(kill=KILLS, pick=PICKS, which=PICKS, write=WRITES, saves=st.booleans(), has_token=st.booleans())
    def revert(self, kill, pick, which, write, saves, has_token):
        """A killed one is run again, with a fix in between."""
        if not (image := self.pick(pick, self.mutable - self.growing)):
            return
        if not self.snapshots_of(image):
            self.snapshot_and_write(None, sorted(self.model.keys() - self.copies).index(image), write)
        name, path = self.pick(which, set(self.snapshots_of(image))), self.repo.disk(image).path
        options = {"save_as": self.new_name() if saves else None, "token": self.new_name() if has_token else None}
        points = {"primitive": PRIMITIVES, "call": SYSTEM_CALLS}[kill[0]] if kill else ()
        self.kills.append(was_killed(start(lambda: self.repo.revert(image, name, **options), points, kill and kill[1])))
        self.repo.fix(types=["clean"])

        assert self.repo.revert(image, name, **options).image["path"] == str(path)
        self.wished_sizes.pop(image, None)
        self.taken += [(image, options["save_as"])] if saves else []
        self.tokens += [{"image": image, "name": name, **options}] if has_token else []
        self.repo.write(image, write)
        self.compare(self.repo.images())

    @precondition(lambda self: self.tokens)
    @rule(pick=PICKS)
    def repeat_a_revert(self, pick):
        options = self.tokens[pick % len(self.tokens)]
        if options["image"] in self.model:
            again = {"state": "reverted", "discard_data": not options["save_as"], **options}
            assert not self.repo.runner("repo_snapshot", repo=self.repo, **again).changed

    @precondition(lambda self: self.taken)
    @rule(pick=PICKS, keep_last=st.integers(1, 2))
    def prune(self, pick, keep_last):
        image = self.taken[pick % len(self.taken)][0]
        names = self.snapshots_of(image)
        assert self.repo.prune(image, "*", keep_last=keep_last).snapshots_removed == names[:-keep_last]
        self.compare(self.repo.images())

    @rule(pick=PICKS, write=WRITES)
    def write(self, pick, write):
        if name := self.pick(pick, self.mutable):
            self.repo.write(name, write)

    @rule(kill=KILLS, pick=PICKS, more=st.sampled_from([512, 100 * K]))
    def grow(self, kill, pick, more):
        if name := self.pick(pick, self.mutable - self.growing):
            content = self.model[name] + bytes(more)
            self.wished_sizes[name] = len(content)
            self.attempt(kill, lambda: self.repo.image(name, size=len(content)), name, content, True)

    @rule(kill=KILLS, pick=PICKS, format=FORMATS, strategy=STRATEGIES, mutable=st.booleans())
    def change(self, kill, pick, format, strategy, mutable):
        if name := self.pick(pick, self.mutable - self.growing):
            options = {"format": format, "strategy": strategy, "mutable": mutable}
            self.attempt(kill, lambda: self.repo.image(name, **options), name, self.model[name], mutable)

    @precondition(lambda self: len(self.model) > 1)
    @rule(kill=KILLS, pick=PICKS)
    def delete(self, kill, pick):
        name = sorted(self.model)[pick % len(self.model)]
        self.attempt(kill, lambda: self.repo.image(name, state="absent"), name)

    @rule(kill=KILLS, types=st.sampled_from([TYPES, TYPES, *([type] for type in TYPES)]))
    def fix(self, kill, types):
        self.attempt(kill, lambda: self.repo.fix(types=types))

    @rule(kill=KILLS, pick=PICKS, write=WRITES)
    def pass_through_a_snapshot(self, kill, pick, write):
        """By chance alone, few lives would get as far as a merge."""
        if image := self.pick(pick, self.mutable - self.growing):
            self.repo.snapshot(image, name := self.new_name())
            self.repo.write(image, write)
            self.repo.delete(name)
            self.fix(kill, TYPES)

    @property
    def growing(self):
        """Those whose growth was killed, and may yet happen."""
        return {name for name, size in self.wished_sizes.items() if len(self.model.get(name, "")) < size}

    def teardown(self):
        if self.repo.folder.exists():
            assert self.repo.fix().remaining == []
            self.copies = set()
            self.compare(self.repo.images())
            self.repo.judge_tidy()
        shutil.rmtree(self.scratch)


def test_every_image_reads_as_the_model_says(engine, other, record_states):
    other.create("far", (0, 100, 7))
    other.snapshot("far", "below")
    other.write("far", (50, 100, 8))
    kills = []
    examples, steps = (40, 40) if os.environ.get("LONG") else (3, 20)

    run_state_machine_as_test(
        lambda: Life(engine, other, kills), settings=settings(max_examples=examples, stateful_step_count=steps)
    )

    record_states(sum(kills))

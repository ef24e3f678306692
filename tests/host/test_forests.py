"""Random tasks in random forests of images harm none that they do not name. qemu-img is the judge.

FORESTS=5000:10000 chooses the seeds.
"""

import os
import random
from collections import Counter
from pathlib import Path

import pytest
from support.chains import scratch
from support.forests import SIZE, SLOT, Forest

FIRST, BEYOND = map(int, os.environ.get("FORESTS", "0:10000" if os.environ.get("LONG") else "0:50").split(":"))
BATCH = 50 if BEYOND - FIRST < 1000 else 250
REFUSALS = {"has_dependents", "not_allowed", "unsupported", "invalid_argument", "not_found", "corrupt"}


def random_task(forest, draw):
    """A module, its options, and the chain of the image that it changes."""
    chains = [chain for chain in map(forest.chain, forest.names()) if chain]
    usable = [chain for chain in chains if all(map(forest.is_plain, chain))] or chains
    chain = max(draw.choices(usable, k=draw.choice((2, 6, 20))), key=len)
    options = {"path": chain[0], **({"allowed_paths": [forest.root]} if draw.random() < 0.7 else {})}
    if draw.random() < 0.3:
        options["search_paths"] = [forest.root]
    module = draw.choice(("merge",) * 5 + ("commit",) * 2 + ("rebase", "resize", "convert"))
    if len(chain) == 1:
        module = draw.choice(("resize", "convert"))
    base = {"base": draw.choice(chain[1:])} if len(chain) > 1 and draw.random() < 0.5 else {}
    if module == "merge":
        options.update(base, **draw.choice(({}, {"keep": 0}, {"keep": 2}, {"top": draw.choice(chain[:-1])})))
    elif module == "commit":
        options.update(base, overlay=draw.choice(("empty", "keep", "delete")))
    elif module == "rebase":
        parent = draw.choice((*chain[1:], draw.choice(chains)[0])).resolve()
        name = draw.choice(("", str(parent), os.path.relpath(parent, chain[0].parent.resolve())))
        options.update(backing_file=name)
    elif module == "resize":
        options.update(draw.choice(({"size": 2 * SIZE}, {"size": SIZE - SLOT, "shrink": True, "discard_data": True})))
    else:
        chain = draw.choice(chains)
        options.update(dest=chain[0], force=True, target_format=draw.choice(("qcow2", "raw")))
    return f"image_{module}", options, chain


def is_within_reach(name, options, chain):
    """The manual's promise: two levels of subfolders, under the image's folder and under those that the task lists."""
    folders = [chain[0].parent.resolve(), *options.get("search_paths", []), *options.get("allowed_paths", [])]
    return any(folder in name.parents and len(name.relative_to(folder).parts) <= 3 for folder in folders)


def route(name):
    """The links by which a name leads to its file, and that file."""
    name = name.parent.resolve() / name.name
    return [name, *route(name.parent / os.readlink(name))] if name.is_symlink() else [name]


def has_bystanders(forest, chain):
    """Whether any other name has to do with the files of the chain."""
    files = forest.files(chain)
    inodes, own = {file.stat().st_ino for file in files}, {name for file in files for name in route(file)}
    for name in set(forest.names()) - own:
        layers = forest.chain(name)
        if layers is None or inodes & {file.stat().st_ino for file in forest.files(layers) if file.exists()}:
            return True
    return any(file.is_symlink() for file in files)  # Under its real name, it may be another disk.


def readable(forest, names):
    """Those that qemu can open, and their content. A descriptor may be linked into a folder without its extent."""
    if (content := forest.read(names)) is None:
        names = [name for name in names if forest.read([name]) is not None]
        content = forest.read(names)
    return names, content


def bystanders(forest, options, chain, keeps_content):
    """The names that must read as before. What no search can find is still safe from harm through a hard link."""
    members = {file.resolve() for file in forest.files(chain if keeps_content else chain[:1])}
    for name in forest.names():
        layers = forest.chain(name)
        if not layers or name in route(chain[0]):
            continue
        if name.resolve() in members and not (keeps_content and name.resolve() == chain[0].resolve()):
            continue
        if is_within_reach(name, options, chain) or members.isdisjoint(layer.resolve() for layer in layers):
            yield name


def try_task(engine, forest, draw, obsolete):
    """`obsolete` are the layers that earlier tasks have reported as left behind. A further merge may change them."""
    module, options, chain = random_task(forest, draw)
    keeps_content = module not in ("image_resize", "image_convert")
    given_up = obsolete if module in ("image_merge", "image_commit") else ()
    names = [name for name in bystanders(forest, options, chain, keeps_content) if name.resolve() not in given_up]
    watched, before = readable(forest, names)
    own_names = [name for name in route(chain[0]) if keeps_content and forest.chain(name)]
    own_names, own_before = readable(forest, own_names)
    own_disk = own_before if len(own_names) == 1 == len(route(chain[0])) else forest.read(chain[:1])
    is_alone, story = not has_bystanders(forest, chain), f"{module} {options}\n{forest.describe()}"

    result = engine.attempt(module, **options)

    story += f"\n{result}"
    obsolete.update(Path(name).resolve() for name in result.get("obsolete", ()))
    outcome = result.get("error_code", "changed" if result.changed else "unchanged")
    assert outcome in {"changed", "unchanged", *REFUSALS}, story
    assert outcome == "changed" or not result.changed, f"refused after a write: {story}"
    assert not (is_alone and outcome == "has_dependents"), f"refused with nobody to protect: {story}"
    if not result.changed:
        assert forest.read(watched + own_names) == before + own_before, f"changed in silence: {story}"
        return outcome
    if module == "image_convert":
        forest.replaced(chain[0], options["target_format"])
    assert forest.read(watched) == before, f"harmed one of {watched}: {story}"
    if chain[0].exists():
        assert forest.read(own_names) == own_before, f"the VM's own disk differs: {story}"
    elif own_disk is not None:  # The VM has been told to use the base, which may be larger.
        base = forest.read([result.get("active") or result.base])
        assert base is not None, f"the base cannot be read: {story}"
        assert base.startswith(own_disk), f"the base is not the VM's disk: {story}"
    return outcome


@pytest.mark.parametrize("first", range(FIRST, BEYOND, BATCH))
def test_no_bystander_is_harmed(engine, first):
    outcomes = Counter()
    for seed in range(first, min(first + BATCH, BEYOND)):
        draw = random.Random(seed)
        with scratch() as folder:
            forest, obsolete = Forest(folder, draw), set()
            for _task in range(2):
                try:
                    outcomes[try_task(engine, forest, draw, obsolete)] += 1
                except AssertionError as error:
                    pytest.fail(f"FORESTS={seed}:{seed + 1} {error}", pytrace=False)
    print(dict(outcomes))
    if sum(outcomes.values()) >= 100:  # To refuse everything would harm nobody either.
        assert min(outcomes["changed"], outcomes["has_dependents"]) > sum(outcomes.values()) // 10, outcomes

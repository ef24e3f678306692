"""The examples of the plugins and of the manual, and which of them a test runs."""

import lzma
import re

import pytest
import yaml
from support.qemu import K, M, Qemu
from support.runners import ROOT

POOL = "/var/lib/libvirt/images"
PAGES = sorted((*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("roles/**/*.md")))
_INSTALLING = ("sudo ", "make ", ". ", "ansible-galaxy ")
"""These would change this machine, or are what test_installs.py does."""


def anchor_of(heading):
    """As GitHub makes it."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def _texts():
    """Each recipe counts as a page of its own, with a name such as docs/recipes.md#grow-a-disk."""
    for page in PAGES:
        name, text = str(page.relative_to(ROOT)), page.read_text()
        if name == "docs/recipes.md":
            for section in text.removeprefix("# ").split("\n## "):
                yield f"{name}#{anchor_of(section.splitlines()[0])}", section
        else:
            yield name, text


def _sources():
    for plugin in sorted(ROOT.glob("plugins/*/*.py")):
        yield plugin.stem, re.findall(r'^EXAMPLES = r?"""(.*?)"""', plugin.read_text(), re.DOTALL | re.MULTILINE)
    for name, text in _texts():
        yield name, re.findall(r"```ya?ml\n(.*?)```", text, re.DOTALL)
        script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "")
        yield f"commands of {name}", [line for line in script.splitlines() if not line.startswith(_INSTALLING)]


SOURCES = {name: blocks for name, blocks in _sources() if blocks}
"""The YAML texts, by the name of their plugin or the path of their page, and the lines of a page's shell blocks."""
TESTED = set()


class Example:
    """All the examples of these sources, one after the other."""

    def __init__(self, *names):
        self.names = names

    def under(self, root):
        """The tasks or plays, with their files under `root`, and with megabytes for gigabytes."""
        items = []
        for block in (block for name in self.names for block in SOURCES[name]):
            moved = re.sub(r"(?<=[ \[])/(?=var/|srv/|tmp/|nvme/|dev/)", f"{root}/", block)
            items += yaml.safe_load(re.sub(r"(size: \d+)G", r"\1M", moved))
        return items

    @property
    def commands(self):
        """host_setup only rehearses, so that nothing is ever installed on this machine."""
        lines = dict.fromkeys(line for name in self.names for line in SOURCES[name])
        return [f"{line} --check" if "host_setup" in line else line for line in lines]


def make_host(root):
    """The files that the examples speak of. Returns the VM's layer."""
    template = Qemu(root / "srv/templates").create("debian.qcow2", "8M").write(0, K, 1)
    Qemu(root / "srv/golden").create("debian.qcow2", "8M").write(0, K, 1)
    Qemu(root / "tmp").create("debian-12-genericcloud-amd64.qcow2", "8M").write(0, K, 1)
    Qemu(root / "tmp").create("debian.vmdk", "8M", "vmdk")
    Qemu(root / "srv/uploads").create("disk", "8M", "vmdk")
    (root / "srv/downloads").mkdir()
    (root / "srv/downloads/debian.raw.xz").write_bytes(lzma.compress(bytes([1]) * K + bytes(M), preset=0))
    (root / "nvme").mkdir()
    (root / "srv/clones").mkdir()
    pool = Qemu(root / POOL[1:])
    pool.create("db1.img", "8M", "raw")
    layer = pool.create("web1.qcow2", template.size).write(0, K, 1)
    for number in (1, 2, 3):
        layer = layer.overlay(f"web1.snap{number}").write(number * 64 * K, K, number)
    return layer


def runs(*cases):
    """Gives a test each case as its `example`. A case is the name of a source, or a list of names."""
    examples = [Example(case) if isinstance(case, str) else Example(*case) for case in cases]
    TESTED.update(name for example in examples for name in example.names)
    return pytest.mark.parametrize("example", examples, ids=[example.names[0] for example in examples])

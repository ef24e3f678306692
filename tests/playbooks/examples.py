"""The YAML examples of the plugins and of the manual, and which of them a test runs."""

import re

import pytest
import yaml
from support.runners import ROOT

POOL = "/var/lib/libvirt/images"


def _sources():
    for plugin in sorted(ROOT.glob("plugins/*/*.py")):
        yield plugin.stem, re.findall(r'^EXAMPLES = r?"""(.*?)"""', plugin.read_text(), re.DOTALL | re.MULTILINE)
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("roles/**/*.md")):
        yield str(page.relative_to(ROOT)), re.findall(r"```ya?ml\n(.*?)```", page.read_text(), re.DOTALL)


SOURCES = {name: blocks for name, blocks in _sources() if blocks}
"""The texts, by the name of their plugin or the path of their page."""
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


def runs(*cases):
    """Gives a test each case as its `example`. A case is the name of a source, or a list of names."""
    examples = [Example(case) if isinstance(case, str) else Example(*case) for case in cases]
    TESTED.update(name for example in examples for name in example.names)
    return pytest.mark.parametrize("example", examples, ids=[example.names[0] for example in examples])

"""Finding the syncs in the source, and importing it with a switch at each. No file is edited."""

import ast
import builtins
import collections
import importlib.machinery
import re
import sys
from pathlib import Path
from typing import NamedTuple

PLUGINS = Path(__file__).resolve().parents[2] / "plugins"
_SYNCING = re.compile(r"(^|_)(f|fdata)?sync(_|$)")
_ADVICE = ("sync_file_range",)
_SWITCH = "__sync_switch__"


class Site(NamedTuple):
    """`name` is the function and the call. Unlike the `place`, it stays as it is when a file is moved."""

    place: str
    name: str
    is_barrier: bool


class _Rewriter(ast.NodeTransformer):
    """A site is a `yield Sync()`, a `durable=True`, or a call of anything that has the word sync in its name."""

    def __init__(self, path):
        self._path = path
        self._scope = []
        self._seen = collections.Counter()
        self.sites = []

    def visit_FunctionDef(self, node):
        self._scope.append(node.name)
        self.generic_visit(node)
        self._scope.pop()
        return node

    visit_ClassDef = visit_FunctionDef

    def visit_Yield(self, node):
        if node.value and ast.unparse(node.value) == "Sync()":
            return ast.YieldFrom(self._switch("barrier", self._site(node, "yield Sync()", True), node.value))
        return self.generic_visit(node)

    def visit_Call(self, node):
        text, name = ast.unparse(node), ast.unparse(node.func).rpartition(".")[2]
        self.generic_visit(node)
        if _SYNCING.search(name) and name not in _ADVICE:
            node.func = self._switch("function", self._site(node, text, False), node.func)
        for keyword in node.keywords:
            if keyword.arg == "durable" and ast.unparse(keyword.value) == "True":
                keyword.value = self._switch("flag", self._site(node, f"{name}(durable=True)", False))
        return node

    def _site(self, node, text, is_barrier):
        name = f"{'.'.join(self._scope)}: {text}"
        self._seen[name] += 1
        if self._seen[name] > 1:
            name += f" #{self._seen[name]}"
        self.sites.append(Site(f"{self._path.relative_to(PLUGINS)}:{node.lineno}", name, is_barrier))
        return ast.Constant(self.sites[-1].place + name)

    @staticmethod
    def _switch(method, *arguments):
        return ast.Call(ast.Attribute(ast.Name(_SWITCH, ast.Load()), method, ast.Load()), list(arguments), [])


class Switches:
    """Make it before the collection is imported.

    taken_out  the site that does nothing
    reached    the sites that had something to do: a call that made `work_done()` change, or a barrier that had a
               patch right before it and another right after it
    followed   for each barrier that was performed, whether its plan ever went on to another patch
    """

    def __init__(self):
        self.taken_out, self.reached, self.work_done = None, set(), lambda: 0
        self.followed = {}
        self._trees, self._sites, self._barriers = {}, {}, {}
        for path in sorted(PLUGINS.rglob("*.py")):
            rewriter = _Rewriter(path)
            tree = ast.fix_missing_locations(rewriter.visit(ast.parse(path.read_text())))
            if rewriter.sites:
                self._trees[path] = tree
                self._sites.update({site.place + site.name: site for site in rewriter.sites})
        self.sites = list(self._sites.values())
        setattr(builtins, _SWITCH, self)
        sys.meta_path.insert(0, self)

    def find_spec(self, name, path, _target=None):
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if not spec or not spec.origin or Path(spec.origin).resolve() not in self._trees:
            return None
        spec.loader = _Loader(name, spec.origin, self._trees[Path(spec.origin).resolve()])
        return spec

    def flag(self, key):
        self.reached.add(self._sites[key])
        return self._sites[key] != self.taken_out

    def barrier(self, key, sync):
        if self._sites[key] != self.taken_out:
            self._barriers[id(sync)] = self._sites[key]  # They are all equal, so only its identity tells one apart.
            yield sync

    def watching(self, plan):
        """Pass on a plan that is being performed, and note where its barriers stand."""
        passed, between, is_after_patch = set(), None, False
        for patch in plan:
            if type(patch).__name__ == "Sync":
                site = self._barriers.pop(id(patch))
                self.followed.setdefault(site, False)
                passed.add(site)
                between, is_after_patch = site if is_after_patch else None, False
            else:
                self.followed.update(dict.fromkeys(passed, True))
                if between:
                    self.reached.add(between)
                passed, between, is_after_patch = set(), None, True
            yield patch

    def function(self, key, real):
        def call(*arguments, **options):
            if self._sites[key] == self.taken_out:
                return None
            before = self.work_done()
            result = real(*arguments, **options)
            if self.work_done() != before:
                self.reached.add(self._sites[key])
            return result

        return call


class _Loader(importlib.machinery.SourceFileLoader):
    def __init__(self, name, path, tree):
        super().__init__(name, path)
        self._tree = tree

    def get_code(self, _name):
        return compile(self._tree, self.path, "exec")

"""Take out each sync in turn, and run the crash tests that reach it until one fails."""

import argparse
import collections
import contextlib
import sys
import time
from unittest import mock

import pytest
from _pytest.runner import runtestprotocol

from .excuses import EXCUSED, LAST_OF_THEIR_PLANS
from .sites import PLUGINS, Switches

_PASSING = ("needed", "redundant", "excused")


class Campaign:
    """A pytest plugin that runs the collected tests in its own order, and many times."""

    def __init__(self, switches, sites):
        self._switches = switches
        self._sites = sites
        self._sound = set()
        self.totals = collections.Counter()

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            pytest.exit("The tests cannot be collected.", returncode=2)
        print(f"\nFinding out which of {len(session.items)} tests reach each of {len(self._sites)} syncs.", flush=True)
        tests = self._survey(session.items)
        for site in self._sites:
            verdict, detail = self._judge(site, tests[site])
            self.totals[verdict] += 1
            place = site.place.removeprefix("module_utils/")
            print(f"{verdict:9} {place:42} {site.name}\n{'':10}{detail}", flush=True)
        return True

    def _survey(self, items):
        """The tests for each site, quickest first. Tasks are only recorded here, and no crash state is judged."""
        # Not before the switches are in place.
        from ansible_collections.hermetic.disk.plugins.module_utils._formats.device import Host
        from support import crashes

        apply = Host.apply
        watched = mock.patch.object(Host, "apply", lambda host, plan: apply(host, self._switches.watching(plan)))
        self._switches.work_done = lambda: crashes.Recorder.useful_syncs
        tests, seconds = collections.defaultdict(list), {}
        with mock.patch.object(crashes.Recording, "_try", lambda *_: ()), watched:
            for item in items:
                self._switches.reached.clear()
                began = time.monotonic()
                _failure_of(item)  # It may well miss its crash states.
                seconds[item] = time.monotonic() - began
                for site in self._switches.reached:
                    tests[site].append(item)
        for reaching in tests.values():
            reaching.sort(key=seconds.get)
        return tests

    def _judge(self, site, tests):
        if site.name in LAST_OF_THEIR_PLANS and self._switches.followed.get(site) is False:
            return "redundant", "No patch follows it in any plan, and the host syncs at the end."
        for item in tests:
            with self._without(site):
                failure = _failure_of(item) and _failure_of(item)  # A chance failure proves nothing.
            if failure:
                self._require_sound(item)
                return "needed", f"{item.nodeid.removeprefix('tests/')}\n{'':10}{failure[:150]}"
        if site.name in EXCUSED:
            return "excused", EXCUSED[site.name]
        if not tests:
            return "UNREACHED", "No crash test gives it anything to do."
        return "SURVIVED", f"Each of the {len(tests)} tests that reach it passes without it."

    def _require_sound(self, item):
        if item not in self._sound and (failure := _failure_of(item)):
            pytest.exit(f"{item.nodeid} fails with every sync in place: {failure}", returncode=2)
        self._sound.add(item)

    @contextlib.contextmanager
    def _without(self, site):
        self._switches.taken_out = site
        try:
            yield
        finally:
            self._switches.taken_out = None


def _failure_of(item):
    """The first line of its message, or None if the test passes."""
    for report in runtestprotocol(item, log=False):
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            return (crash.message if crash else report.longreprtext).splitlines()[0].removeprefix("AssertionError: ")
    return None


def main():
    parser = argparse.ArgumentParser(prog="make test-syncs SYNCS=", description=__doc__)
    parser.add_argument("--barriers", action="store_true", help="only the planners' `yield Sync()`")
    parser.add_argument("--host", action="store_true", help="only the host's calls")
    parser.add_argument("-k", default="", metavar="EXPRESSION", help="only the tests that pytest selects by this")
    parser.add_argument("only", nargs="*", help="only the sites that have one of these in their place or name")
    options = parser.parse_args()
    switches = Switches()
    names = collections.Counter(site.name for site in switches.sites)
    if unclear := sorted(name for name in (*EXCUSED, *LAST_OF_THEIR_PLANS) if names[name] != 1):
        parser.error(f"an excuse must name exactly one sync: {', '.join(unclear)}")
    sites = [site for site in switches.sites if options.barriers == options.host or site.is_barrier == options.barriers]
    sites = [site for site in sites if any(word in f"{site.place} {site.name}" for word in options.only or [""])]
    if not sites:
        parser.error("there is no such sync")
    campaign = Campaign(switches, sites)
    arguments = ["-qq", "--tb=line", "-m", "power_failure", "-k", options.k, str(PLUGINS.parent / "tests")]
    status = pytest.main(arguments, plugins=[campaign])
    print(f"{len(sites)} syncs:", ", ".join(f"{count} {verdict.lower()}" for verdict, count in campaign.totals.items()))
    return int(status) or int(sum(campaign.totals[verdict] for verdict in _PASSING) != len(sites))


if __name__ == "__main__":
    sys.exit(main())

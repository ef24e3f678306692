"""Random takes, writes, deletions, reverts, starts, stops and kills, against the model."""

import itertools
import os
import random

import pytest
from fleet import guests
from fleet.snapshots.machine import LONG, killed
from fleet.snapshots.test_kills import Attempt

FIRST_SEED = int(os.environ.get("FIRST_SEED", 0 if LONG else 1))  # An odd seed has two disks.
SEEDS, STEPS = (24, 40) if LONG else (1, 12)


class Walk:
    def __init__(self, web, seed):
        self.web, self.random, self.names = web, random.Random(seed), (f"s{number}" for number in itertools.count())

    def step(self):
        actions = [self.take] * 4 + [self.delete] * 2 + [self.revert] * 2 + [self.prune, self.power, self.virsh]
        action = self.random.choice(actions) if self.web.states else self.take
        action()
        self.web.assert_sound()
        self.web.write()

    def run(self, **options):
        """Half of all tasks are killed once or twice, and the domain may be used in between."""
        web = self.web
        print(web.domain.state, options)
        attempt = Attempt(web, options)
        for _ in range(self.random.choice([0, 0, 1, 2])):
            limit = self.random.randrange(14)
            was_killed = killed(web, lambda number, _name, limit=limit: number == limit, **options)
            print("  killed at", limit, was_killed)
            attempt.follow()
            web.assert_true()
            if options.get("state") != "reverted":
                web.write()
                if self.random.random() < 0.3:
                    self.power()
                    attempt.power = web.domain.state
        attempt.finish()

    def take(self):
        self.run(name=next(self.names))

    def virsh(self):
        self.web.take_with_virsh(next(self.names))

    def delete(self):
        name = self.random.choice(sorted(self.web.states))
        forecast = self.web.engine.attempt("domain_snapshot", domain="web", name=name, state="absent", check_mode=True)
        if forecast.get("failed"):
            assert "side branch" in forecast.msg
            return
        staying = set(self.web.states) - {name}
        self.run(state="absent", match=name, keep_last=0)
        assert set(self.web.states) - {name} == staying

    def prune(self):
        keep_last, oldest_first = self.random.randrange(4), sorted(self.web.states, key=lambda name: int(name[1:]))
        self.run(state="absent", match="*", keep_last=keep_last)
        assert len(self.web.states) >= min(keep_last, len(oldest_first))

    def revert(self):
        web, name = self.web, self.random.choice(sorted(self.web.states))
        how = {"save_as": next(self.names)} if self.random.random() < 0.4 else {"discard_data": True}
        options = {"name": name, "state": "reverted", "newer": self.random.choice(["delete", "keep"]), **how}
        forecast = web.engine.attempt("domain_snapshot", domain="web", check_mode=True, **options)
        if forecast.get("failed"):
            assert "side branch" in forecast.msg
            return
        self.run(token=str(self.random.random()), **options)
        assert set(web.states) == {each["name"] for each in forecast.snapshots}

    def power(self):
        web = self.web
        print("  power")
        web.start(paused=not web.has_guest) if web.domain.state == "shut off" else web.stop()


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEEDS))
def test_every_surviving_snapshot_reads_as_it_did(machine, seed):
    has_guest = LONG and seed % 3 == 2
    web = machine(disks=1 + seed % 2, state="running" if has_guest else "paused", guest=has_guest)
    walk = Walk(web, seed)

    for _ in range(STEPS):
        walk.step()

    if web.domain.state != "shut off":
        web.stop()
    if guests.can_revert(web.libvirt):
        for name in sorted(web.states):
            web.virsh("snapshot-revert", name, "--force")
            web.note_reverted(name)
            web.assert_true()
    web.note_removed(web.task(state="absent", match="*", keep_last=0))
    assert [len(web.chain(target)) for target in web.targets] == [1] * len(web.targets)
    web.assert_sound()

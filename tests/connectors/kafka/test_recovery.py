"""Real worker processes, killed and rebalanced."""

import random
import signal
import sys
import time

import pytest

from tests.connectors.kafka.rig import feeds, needs_apache, wait_for

# A killed worker that comes back under the same id need not wait to be missed.
STATIC = "--client-option=group_instance_id=only"
modes = pytest.mark.parametrize(
    "mode", [(), ("--exactly-once",)], ids=["at least once", "exactly once"]
)

DIE_IN_A_CHECKPOINT = """
import os, signal
from streamdpc_connectors.cli import main
from streamdpc_connectors.kafka.checkpoints import Checkpoints

send = Checkpoints._send
def send_then_die(self, partition, key, value):
    send(self, partition, key, value)
    if {when}:
        self._sender.flush()
        os.kill(os.getpid(), signal.SIGKILL)
Checkpoints._send = send_then_die
main()
"""


def started(rig, count):
    wait_for(lambda: rig.log().count("writing from offset") >= count)


@modes
def test_sigkill_at_random_moments(rig, mode):
    rng, data = random.Random(len(mode)), feeds(4, 3000)
    flags = (STATIC, "--checkpoint-interval=200ms", "--client-option=max_poll_records=100", *mode)
    flags += (f"--incident-topic={rig.incidents}",)
    for start in range(0, 3000, 600):
        seen = rig.log().count("writing from offset")
        rig.send_feeds(data, start, start + 600)
        worker = rig.start(*flags)
        started(rig, seen + 1)
        time.sleep(rng.uniform(0.1, 0.7))
        worker.kill()
        worker.wait()
    rig.start(*flags)
    rig.check(data, once=bool(mode))
    rig.check_incidents(data, once=bool(mode))


@modes
def test_sigkill_inside_a_checkpoint_larger_than_a_message(make_rig, mode):
    rig, data = make_rig(partitions=1), feeds(1, 1800, m=140)
    rig.send_feeds(data, 0, 1200)
    worker = rig.start(STATIC, *mode, settings={})
    rig.records(1200)
    rig.stop(worker)
    chunks = [m.value for m in rig.read(rig.state) if m.value]
    assert sum(map(len, chunks)) > 2**20
    for start, when in ((1200, "key.split('/')[-2] == '1'"), (1400, "value is None")):
        rig.send_feeds(data, start, start + 200)
        command = [sys.executable, "-c", DIE_IN_A_CHECKPOINT.format(when=when)]
        worker = rig.start(
            STATIC, "--checkpoint-interval=300ms", *mode, command=command, settings={}
        )
        assert worker.wait(60) == -signal.SIGKILL
    rig.send_feeds(data, 1600)
    rig.start(STATIC, *mode, settings={})
    rig.check(data, once=bool(mode), settings={})


@modes
def test_a_second_worker_joins_and_the_first_leaves(rig, mode):
    data = feeds(4, 900)
    first = rig.start(*mode)
    rig.send_feeds(data, 0, 200)
    rig.records(800)
    rig.start(*mode)
    for start in range(200, 600, 10):
        rig.send_feeds(data, start, start + 10)
        time.sleep(0.08)
    started(rig, 4)
    rig.send_feeds(data, 600, 700)
    rig.stop(first)
    rig.send_feeds(data, 700)
    rig.check(data, once=bool(mode))


@needs_apache
@modes
def test_another_worker_takes_over_from_a_killed_one(rig, mode):
    data = feeds(2, 400)
    flags = ("--client-option=session_timeout_ms=6000", "--checkpoint-interval=200ms", *mode)
    first = rig.start(*flags)
    rig.send_feeds(data, 0, 250)
    rig.records(500)
    first.kill()
    rig.start(*flags)
    rig.send_feeds(data, 250)
    rig.check(data, once=bool(mode))


@needs_apache
@modes
def test_a_broker_restart(make_rig, broker, mode):
    rig, data, (server,) = make_rig(address=broker.address), feeds(2, 600), broker.servers
    rig.start(*mode)
    rig.send_feeds(data, 0, 100)
    rig.records(200)
    rig.send_feeds(data, 100, 400)
    server.stop()
    server.start()
    server.wait()
    rig.producer = type(rig.producer)(bootstrap_servers=rig.address)
    rig.send_feeds(data, 400)
    rig.check(data, once=bool(mode))

"""The MQTT source beside a bare paho loop, on Mosquitto, and its memory under a flood of topics.

python -m benchmarks.mqtt
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from examples.local_broker import free_port
from tests import synthetic
from tests.connectors.kafka.rig import wait_for
from tests.connectors.servers import Command, Mosquitto, metric

N_MESSAGES, N_KEYS, N_CHANNELS = 60_000, 10, 16
BARE_LOOP = """
import json, sys, time
from paho.mqtt import client as paho

def on_message(client, times, message):
    client.publish("out", json.dumps({"n": len(json.loads(message.payload))}), 1)
    times.append(time.monotonic())

times, wanted = [], int(sys.argv[2])
client = paho.Client(paho.CallbackAPIVersion.VERSION2, "bare", False, times)
client.on_message, client.max_inflight_messages = on_message, 0
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("plant/+", 1)
client.loop(0.2)
while len(times) < wanted:
    client.loop()
print(wanted and wanted / (times[-1] - times[0]))
"""


def messages(are_bare):
    rows = synthetic.rows(synthetic.panel(0, N_MESSAGES // N_KEYS, N_CHANNELS).round(4))
    for row in rows[: len(rows) // N_CHANNELS] if are_bare else rows:
        for key in range(N_KEYS):
            if are_bare:
                yield from ((f"plant/{key}/c{j}", repr(value)) for j, value in row.items())
            else:
                yield f"plant/{key}", json.dumps(row)


def bare_rate(folder):
    with Mosquitto(folder) as broker:
        command = [sys.executable, "-c", BARE_LOOP, str(broker.port)]
        subprocess.run([*command, "0"], check=True, capture_output=True)
        broker.peer().send(messages(False))
        return float(subprocess.check_output([*command, str(N_MESSAGES)]))


def our_rate(folder, protocol, are_bare):
    """The messages wait at the broker, so that their sender takes no core."""
    with Mosquitto(folder) as broker:
        topic, port = "plant/{key}" + "/{name}" * are_bare, free_port()
        flags = "mqtt", "--url", broker.url, "--topic", topic, "--protocol", protocol
        Command(folder, *flags).says("reading").stop()
        broker.peer().send(messages(are_bare))
        command = Command(folder, *flags, "--metrics-port", port)
        os.sched_setaffinity(command.process.pid, [max(os.sched_getaffinity(0))])
        command.says("reading")
        began, n_rows = time.monotonic(), N_MESSAGES // (N_CHANNELS if are_bare else 1)
        while metric(port, "rows_total") < n_rows - N_KEYS:
            time.sleep(0.2)
        rate = N_MESSAGES / (time.monotonic() - began)
        command.stop()
    return rate


def flood(folder):
    """Yield the peak memory after each 50,000 topics, of which each is a new key."""
    with Mosquitto(folder) as broker:
        port, peer = free_port(), broker.peer()
        flags = "--url", broker.url, "--topic=plant/{key}/{name}", "--metrics-port", port
        command = Command(folder, "mqtt", *flags).says("reading")
        for n in range(50_000, 200_001, 50_000):
            peer.send((f"plant/{i}/x", "1") for i in range(n - 50_000, n))
            wait_for(lambda n=n: metric(port, "refused_rows_total") + metric(port, "streams") >= n)
            status = Path(f"/proc/{command.process.pid}/status").read_text()
            yield n, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) // 1024
        command.kill()


def fresh(job, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        result = job(Path(folder), *arguments)
        return list(result) if job is flood else result


def main():
    bare = fresh(bare_rate)
    print(f"bare paho loop: {bare:,.0f} messages a second")
    for are_bare in (False, True):
        for protocol in ("5", "3.1.1"):
            rate, kind = fresh(our_rate, protocol, are_bare), "readings" if are_bare else "rows"
            print(f"{kind}, MQTT {protocol}: {rate:,.0f} a second, {rate / bare:.0%} of that")
    for n, megabytes in fresh(flood):
        print(f"after {n:,} new keys: {megabytes} MB")


if __name__ == "__main__":
    main()

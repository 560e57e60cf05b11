import threading
from types import SimpleNamespace

import pytest
from kafka import errors
from kafka.partitioner import DefaultPartitioner

from streamdpc_connectors.kafka import clients, output


@pytest.mark.parametrize(("stopping", "patience"), [(True, 60), (False, 0)])
def test_a_call_that_hangs_is_given_up(stopping, patience, monkeypatch):
    monkeypatch.setattr(output, "_TRANSACTION_SECONDS", patience)
    never = threading.Event()
    with pytest.raises(errors.KafkaTimeoutError, match="a call gets no answer"):
        output.Sender(None, lambda waiting: stopping).wait_for(never.wait, "a call")
    never.set()


def test_a_call_that_fails_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        output.Sender(None).wait_for(lambda: 1 / 0, "a call")


@pytest.mark.parametrize("n_partitions", [1, 7, 12])
def test_keys_go_where_the_clients_own_partitioner_puts_them(n_partitions):
    cluster = SimpleNamespace(
        topics=lambda: {"t"},
        partitions_for_topic=lambda _: set(range(n_partitions)),
        available_partitions_for_topic=lambda _: {0},
    )
    for key in [b"", b"x" * 5000, *(b"pump-%d" % i for i in range(100))]:
        message = "t", key, key, b"", b"", cluster
        assert clients._Partitioner().partition(*message) == DefaultPartitioner().partition(
            *message
        )

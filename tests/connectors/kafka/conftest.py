import os

import pytest

from examples.local_broker import LocalBroker
from tests.connectors.kafka.rig import Rig


@pytest.fixture
def broker(tmp_path):
    with LocalBroker(tmp_path / "broker") as broker:
        yield broker


@pytest.fixture
def make_rig(request, tmp_path):
    """Set STREAMDPC_TEST_BROKER=HOST:PORT to run against another broker."""
    rigs = []

    def make(partitions=2, address=None):
        address = address or os.environ.get("STREAMDPC_TEST_BROKER")
        rigs.append(Rig(address or request.getfixturevalue("broker").address, partitions, tmp_path))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()

import threading

import pytest
from kafka import errors

from streamdpc_connectors.kafka import output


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

from base64 import b64encode

import pytest
from kafka import errors

from streamdpc_connectors.kafka import Worker, WorkerError, oauth
from streamdpc_connectors.kafka.clients import Clients
from tests.connectors.kafka.proxy import SlowLink

SASL = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "OAUTHBEARER"}


def credentials(server):
    given = {"token.endpoint.url": f"http://{server.address}/token", "client.id": "me"}
    given |= {"client.secret": "hunter2", "scope": "a b", "extensions": "pool=7, cluster=x"}
    return {f"sasl.oauthbearer.{name}": value for name, value in given.items()}


def provider(options):
    return Clients("", options).options["sasl_oauth_token_provider"]


@pytest.mark.parametrize(("life", "tokens"), [(3600, ["t1", "t1"]), (0, ["t1", "t2"])])
def test_a_token_is_fetched_and_kept_for_its_life(serve, life, tokens):
    server = serve(
        lambda _: (200, {"access_token": f"t{len(server.requests)}", "expires_in": life})
    )
    found = provider(credentials(server))
    assert [found.token(), found.token()] == tokens
    assert found.extensions() == {"pool": "7", "cluster": "x"}
    assert server.requests[0].body == b"grant_type=client_credentials&scope=a+b"
    assert (
        server.requests[0].headers["Authorization"] == f"Basic {b64encode(b'me:hunter2').decode()}"
    )


def test_a_token_outlives_a_failed_renewal(serve, monkeypatch):
    now, answers = 0.0, iter([(200, {"access_token": "t", "expires_in": 100})])
    monkeypatch.setattr(oauth, "monotonic", lambda: now)
    server = serve(lambda _: next(answers, (503, {})))
    found = provider(credentials(server))
    for now in (0, 81, 82, 99):  # noqa: B007
        assert found.token() == "t"
    assert len(server.requests) == 3
    now = 100
    with pytest.raises(errors.KafkaConnectionError, match="503"):
        found.token()


def test_a_provider_is_imported_by_name():
    assert len(provider({"sasl_oauth_token_provider": "secrets:token_hex"}).token()) == 64
    with pytest.raises(ValueError, match="module:name"):
        provider({"sasl_oauth_token_provider": "secrets:absent"})
    with pytest.raises(ValueError, match="sasl_oauthbearer_token_endpoint_url"):
        provider({"sasl_oauthbearer_client_id": "me"})


def test_a_refusal_of_the_endpoint_is_named(serve, broker):
    options = SASL | credentials(serve(lambda _: (401, {}))) | {"bootstrap_timeout_ms": 1000}
    with SlowLink(broker.address, 0) as link, pytest.raises(WorkerError, match=r"no token.*401"):
        link.refuses_logins = True
        Worker(link.address, "in", "out", "g", client_options=options).run()

"""Each workaround works, and kafka-python still needs it. When one is not needed, remove both."""

import logging
import socket
import ssl
import struct
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.coordinator.consumer import ConsumerProtocolAssignment
from kafka.net.transport import KafkaSSLTransport
from kafka.record.default_records import DefaultRecordBatch

from streamdpc_connectors.kafka import workarounds
from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.topics import Topics
from tests.connectors.kafka.proxy import SlowLink
from tests.connectors.kafka.rig import feeds, login, needs_apache, wait_for


@pytest.fixture
def silent():
    """The address of a server that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0), backlog=100) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


def test_a_silent_server_does_not_stop_the_worker(rig, silent):
    data = feeds(2, 80)
    rig.send_feeds(data)
    with rig.running(
        f"{silent},{rig.address}", exactly_once=True, client_options={"bootstrap_timeout_ms": 4000}
    ):
        rig.check(data, once=True)


def test_the_client_gives_a_silent_server_all_its_time(broker, silent, monkeypatch):
    picks = iter([lambda servers: next(s for s in servers if str(s.port) in silent)])
    monkeypatch.setattr("random.choice", lambda among: next(picks, lambda s: s[0])(among))
    with pytest.raises(errors.KafkaTimeoutError):
        KafkaAdminClient(bootstrap_servers=[broker.address, silent], bootstrap_timeout_ms=1500)


@needs_apache
def test_the_client_hides_a_refused_login_and_logs_its_password(broker, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(logging.getLogger("kafka.admin.client"), "filters", [])
    options = login(broker, "scorer", "wrong-one") | {"bootstrap_timeout_ms": 1500}
    with pytest.raises(errors.KafkaTimeoutError, match="Unable to bootstrap"):
        KafkaAdminClient(bootstrap_servers=broker.secure, **options)
    assert "wrong-one" in caplog.text


def revocations(broker, path, certificates):
    issuer = x509.load_pem_x509_certificate(broker.authority.cert_pem.bytes())
    key = serialization.load_pem_private_key(broker.authority.private_key_pem.bytes(), None)
    past, day = datetime.now(UTC) - timedelta(hours=1), timedelta(days=1)
    revoked = [
        x509.RevokedCertificateBuilder(number, past).build()
        for number in (
            x509.load_pem_x509_certificate(c.bytes()).serial_number for c in certificates
        )
    ]
    listed = x509.CertificateRevocationListBuilder(issuer.subject, past, past + day, [], revoked)
    path.write_bytes(listed.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    return {"ssl_crlfile": str(path), "bootstrap_timeout_ms": 6000}


@needs_apache
def test_a_list_of_revoked_certificates_is_heeded(broker, tmp_path):
    options = login(broker) | revocations(broker, tmp_path / "crl", [])
    Clients(broker.secure, options).admin().close()
    revocations(broker, tmp_path / "crl", broker.certificate.cert_chain_pems[:1])
    with pytest.raises(errors.KafkaConnectionError, match=r"not trusted.*revoked"):
        Clients(broker.secure, options).admin()
    with pytest.raises(ValueError, match="cannot load ssl_crlfile"):
        Clients(broker.secure, options | {"ssl_crlfile": str(tmp_path / "absent")})
    assert workarounds.tls_context(options).verify_mode == ssl.CERT_REQUIRED


def test_the_client_cannot_load_such_a_list():
    with pytest.raises(TypeError, match="crl"):
        KafkaSSLTransport._build_ssl_context(
            KafkaSSLTransport.DEFAULT_CONFIG | {"ssl_crlfile": "x"}
        )


def test_the_client_raises_on_an_empty_control_batch():
    attributes = DefaultRecordBatch.CONTROL_MASK | DefaultRecordBatch.TRANSACTIONAL_MASK
    header = DefaultRecordBatch.HEADER_STRUCT.pack(0, 49, 0, 2, 0, attributes, 0, 0, 0, 7, 0, -1, 0)
    with pytest.raises(StopIteration):
        workarounds.own_is_abort_marker(None, DefaultRecordBatch(header))
    assert not workarounds._is_abort_marker(None, DefaultRecordBatch(header))


def test_the_client_cannot_decode_an_empty_assignment():
    with pytest.raises(struct.error):
        ConsumerProtocolAssignment.decode(b"")


def test_the_client_would_abandon_a_rejoin(rig):
    with closing(KafkaConsumer(rig.input, bootstrap_servers=rig.address, group_id=rig.group)) as it:
        own = it._coordinator.need_rejoin
        workarounds.finish_rejoins(it)
        wait_for(lambda: it.poll(100) or it.assignment())
        it._coordinator.rejoining = True
        assert it._coordinator.need_rejoin() and not own()
        it._coordinator.rejoining = False


@needs_apache
def test_the_client_gives_a_refused_producer_id_no_kind(rig, broker):
    rig.allow("reader", TOPIC={rig.output: "DESCRIBE"})
    producer = KafkaProducer(bootstrap_servers=broker.secure, **login(broker, "reader"))
    with pytest.raises(errors.KafkaError) as caught:
        producer.send(rig.output, b"").get(20)
    workarounds.close_at_once(producer)
    assert type(caught.value) is errors.KafkaError
    assert workarounds.is_refused_producer_id(caught.value)


def test_the_client_goes_on_sending_once_closed(make_rig, broker):
    rig = make_rig(address=broker.address)
    with SlowLink(rig.address, 0) as link:
        for close in (partial(KafkaProducer.close, timeout=0), workarounds.close_at_once):
            link.is_open.set()
            producer = KafkaProducer(bootstrap_servers=link.address)
            producer.send(rig.output, b"").get(20)
            link.is_open.clear()
            producer.send(rig.output, b"")
            time.sleep(0.1)
            if close is workarounds.close_at_once:
                close(producer)
                wait_for(lambda: not producer._sender.is_alive(), 10)  # noqa: B023
            else:
                with pytest.raises(errors.KafkaTimeoutError):
                    close(producer)
                assert producer._sender.is_alive()
                producer._sender.force_close()


def test_the_admin_client_does_not_ask_again(broker, monkeypatch):
    with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
        send, failures = admin._manager.send, [errors.KafkaConnectionError("refused")] * 2

        def flaky(*arguments, **named):
            if failures:
                raise failures.pop()
            return send(*arguments, **named)

        monkeypatch.setattr(admin._manager, "send", flaky)
        with pytest.raises(errors.KafkaConnectionError):
            admin.list_topics()
        Topics(admin).ensure("asked-again", 1)
        assert "asked-again" in admin.list_topics()

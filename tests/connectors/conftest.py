import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)

from examples.local_broker import apache_kafka, free_port, has_java, noida
from streamdpc import DPCDetector
from streamdpc.hosting import compile_for
from tests.connectors.kafka.rig import Rig


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Or the first worker would compile the engine while its test waits."""
    compile_for(DPCDetector())


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """Its plain listener may do anything. The one at `secure` needs a login and permissions."""
    folder, port, authority = tmp_path_factory.mktemp("broker"), free_port(), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    key = load_pem_private_key(certificate.private_key_pem.bytes(), None)
    key = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (folder / "broker.pem").write_bytes(key + certificate.cert_chain_pems[0].bytes())
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "sasl.enabled.mechanisms": "SCRAM-SHA-256",
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "log.cleaner.backoff.ms": 300,
        "log.cleaner.dedupe.buffer.size": 2**22,
        "log.retention.check.interval.ms": 1000,
        "log.initial.task.delay.ms": 1000,
    }
    users = "scorer:hunter2", "reader:hunter2"
    with apache_kafka(folder, 1, settings, port, users) if has_java() else noida(folder) as it:
        it.secure, it.folder = f"127.0.0.1:{port}", folder
        it.authority, it.certificate = authority, certificate
        yield it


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
        print(rig.log())


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def serve():
    """Start a server of JSON on loopback. ``answer`` gives each request a status, a value
    and perhaps headers.
    """
    servers = []

    def start(answer, tls=None):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                server.requests.append(self)
                status, value, *headers = answer(self)
                self.send_response(status)
                for header in dict(*headers).items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(json.dumps(value).encode())

            do_POST = do_GET

            def log_message(self, *_):
                pass

        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        server.address, server.requests = f"127.0.0.1:{server.server_port}", []
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()

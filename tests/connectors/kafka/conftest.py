import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from examples.local_broker import LocalBroker
from streamdpc import DPCDetector
from streamdpc.hosting import compile_for
from tests.connectors.kafka.rig import Rig


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Or the first worker would compile the engine while its test waits."""
    compile_for(DPCDetector())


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
        print(rig.log())


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def serve():
    """Start a server of JSON on loopback. ``answer`` gives each request its status and value."""
    servers = []

    def start(answer, tls=None):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                server.requests.append(self)
                status, value = answer(self)
                self.send_response(status)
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

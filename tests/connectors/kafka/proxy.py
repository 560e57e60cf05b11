"""A slow link to a broker, on loopback."""

import socket
import socketserver
import threading
import time
from contextlib import suppress

_HANDSHAKE, _AUTHENTICATE, _LOGIN_FAILED = 17, 36, 58


class SlowLink(socketserver.ThreadingTCPServer):
    """Delays each reply. The broker's own port is replaced in them, so clients come back here."""

    daemon_threads, block_on_close = True, False
    refuses_logins = False

    def __init__(self, address, delay):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port, self.delay = int(address.rpartition(":")[2]), delay
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.is_open = threading.Event()
        self.is_open.set()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.is_open.set()
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        link, self.kinds = self.server, {}
        real, ours = (b"127.0.0.1" + p.to_bytes(4) for p in (link.port, link.server_address[1]))
        with suppress(OSError), socket.create_connection(("127.0.0.1", link.port)) as broker:
            threading.Thread(target=self.forward, args=(broker,), daemon=True).start()
            replies = broker.makefile("rb")
            while size := replies.read(4):
                reply = replies.read(int.from_bytes(size))
                if link.refuses_logins:
                    reply = self.refuse(reply)
                time.sleep(link.delay)
                link.is_open.wait()
                self.request.sendall(len(reply).to_bytes(4) + reply.replace(real, ours))

    def forward(self, broker):
        with suppress(OSError):
            requests = self.request.makefile("rb")
            while size := requests.read(4):
                request = requests.read(int.from_bytes(size))
                self.kinds[request[4:8]] = int.from_bytes(request[:2]), int.from_bytes(request[2:4])
                broker.sendall(size + request)
            broker.shutdown(socket.SHUT_RDWR)

    def refuse(self, reply):
        """Offer every mechanism, and then answer as Kafka does to a wrong password."""
        kind, version = self.kinds[reply[:4]]
        if kind == _HANDSHAKE:
            return reply[:4] + b"\0\0\0\0\0\2\0\5PLAIN\0\x0bOAUTHBEARER"
        if kind == _AUTHENTICATE:
            start = 5 if version >= 2 else 4
            return reply[:start] + _LOGIN_FAILED.to_bytes(2) + reply[start + 2 :]
        return reply

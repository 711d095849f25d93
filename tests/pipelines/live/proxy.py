"""A TCP proxy in front of a local service, which can be away for a while or drop connections."""

import contextlib
import random
import select
import socket
import socketserver
import threading


class Proxy(socketserver.ThreadingTCPServer):
    """While it is `away`, and else at so `flaky` a share of the requests, it hangs up.

    It also hangs up on any request that holds the bytes `barred`.
    """

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.target, self.url = port, f"http://127.0.0.1:{self.server_address[1]}"
        self.away, self.flaky, self.barred, self.dropped = False, 0.0, None, 0
        self.rng = random.Random(0)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        proxy, client = self.server, self.request
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", proxy.target)) as service,
        ):
            for end in (client, service):  # Or else a small piece waits 40 ms behind the last.
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                for ready in select.select([client, service], [], [])[0]:
                    if not (data := ready.recv(1 << 20)):
                        return
                    unlucky = proxy.rng.random() < proxy.flaky
                    if proxy.away or unlucky or (proxy.barred and proxy.barred in data):
                        proxy.dropped += 1
                        return
                    (service if ready is client else client).sendall(data)

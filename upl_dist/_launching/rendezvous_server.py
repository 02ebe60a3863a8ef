"""Horovod's rendezvous server, kept to one address and to the workers' hosts."""

import contextlib
import socketserver
import threading
from collections.abc import Collection, Iterator
from http import HTTPStatus
from typing import Any

from horovod.runner.http.http_server import RendezvousHandler, RendezvousHTTPServer


class _Handler(RendezvousHandler):
    def do_HEAD(self) -> None:
        """Horovod's would describe the files of the working directory."""
        self.send_status_code(HTTPStatus.METHOD_NOT_ALLOWED)


class Server(RendezvousHTTPServer):
    request_queue_size = 1024  # Horovod's clients give up after three tries.
    daemon_threads = True

    def __init__(self, address: str, admitted: Collection[str]) -> None:
        super().__init__((address, 0), _Handler, False)
        self._admitted = admitted
        self.port: int = self.server_address[1]

    def server_bind(self) -> None:
        socketserver.TCPServer.server_bind(self)  # HTTPServer's would wait for a reverse lookup.

    def verify_request(self, _: Any, client: tuple[str, int]) -> bool:
        return client[0] in self._admitted

    def count(self, scope: str) -> int:
        """How many keys have been put there."""
        with self.cache_lock:
            return len(self.cache.get(scope, ()))


@contextlib.contextmanager
def serve(address: str, admitted: Collection[str]) -> Iterator[Server]:
    with Server(address, admitted) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()

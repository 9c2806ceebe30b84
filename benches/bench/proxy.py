"""A way to a TCP port on loopback, which can be slow or be cut."""

import socket
import threading
import time
from contextlib import closing, suppress
from queue import SimpleQueue


class Proxy:
    def __init__(self, target: int, round_trip: float = 0) -> None:
        self._target, self._delay = target, round_trip / 2
        self._server = socket.create_server(("127.0.0.1", 0))
        self._open: list[socket.socket] = []
        self._cut_until = 0.0
        self._answered = True
        self.port: int = self._server.getsockname()[1]
        self.discarding = False
        """While true, connections stay open and carry nothing. `cut` ends that."""
        self.round_trips: list[float] = []
        """When the client sent something first, or after an answer, in seconds since 1970."""
        threading.Thread(target=self._serve, daemon=True).start()

    def cut(self, seconds: float) -> None:
        """Closes every connection, and for this long each new one."""
        self._cut_until = time.monotonic() + seconds
        while self._open:
            with closing(self._open.pop()) as end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.discarding = False

    def close(self) -> None:
        self.cut(0)
        self._server.close()

    def _serve(self) -> None:
        with suppress(OSError):
            while near := self._server.accept()[0]:
                if time.monotonic() < self._cut_until:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._target))
                self._open += [near, far]
                for source, sink in ((near, far), (far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    queue: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
                    threading.Thread(
                        target=self._take, args=(source, queue, source is near), daemon=True
                    ).start()
                    threading.Thread(target=self._give, args=(sink, queue, sink is near), daemon=True).start()

    def _take(self, source: socket.socket, queue: SimpleQueue[tuple[float, bytes]], client: bool) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if client and self._answered:
                    self._answered = False
                    self.round_trips.append(time.time())
                if not self.discarding:
                    queue.put((time.monotonic() + self._delay, data))
        queue.put((0, b""))

    def _give(self, sink: socket.socket, queue: SimpleQueue[tuple[float, bytes]], client: bool) -> None:
        with suppress(OSError):
            for due, data in iter(queue.get, (0, b"")):
                time.sleep(max(due - time.monotonic(), 0))
                self._answered |= client
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

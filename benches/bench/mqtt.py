"""The least MQTT 3.1.1 client: QoS 0 on a bare socket, so that it adds little delay of its own."""

import socket
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

CONNECT, PUBLISH, SUBSCRIBE, SUBACK = 0x10, 0x30, 0x82, 0x90


class Message(NamedTuple):
    time: float
    """When it was read from the socket, in seconds since 1970."""
    topic: str
    payload: bytes
    size: int
    """Of the whole packet."""


def varint(data: bytes, at: int) -> tuple[int, int]:
    """The number at `at`, and where it ends. MQTT and protobuf write them alike."""
    value = shift = 0
    while True:
        byte = data[at]
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
        shift += 7


def _text(text: str) -> bytes:
    return len(text.encode()).to_bytes(2) + text.encode()


class Client:
    """Subscribed to everything from the moment that it exists."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._unparsed = b""
        self._messages: deque[Message] = deque()
        self._subscribed = False
        self._send(CONNECT, _text("MQTT") + b"\x04\x02\x00\x00" + _text(""))
        self._send(SUBSCRIBE, b"\x00\x01" + _text("#") + b"\x00")
        while not self._subscribed:
            if not self._read(10):
                raise TimeoutError("the broker did not take the subscription")

    def close(self) -> None:
        self._socket.close()

    def publish(self, topic: str, payload: bytes) -> None:
        self._send(PUBLISH, _text(topic) + payload)

    def listen(self, seconds: float) -> Iterator[Message]:
        end = time.monotonic() + seconds
        while True:
            while self._messages:
                yield self._messages.popleft()
            if (left := end - time.monotonic()) <= 0:
                return
            self._read(left)

    def _send(self, kind: int, body: bytes) -> None:
        header, length = [kind], len(body)
        while length > 0x7F:
            header.append(length & 0x7F | 0x80)
            length >>= 7
        self._socket.sendall(bytes([*header, length]) + body)

    def _read(self, timeout: float) -> bool:
        self._socket.settimeout(timeout)
        try:
            received = self._socket.recv(1 << 18)
        except TimeoutError:
            return False
        now = time.time()
        if not received:
            raise ConnectionError("the broker closed the connection")
        data, at = self._unparsed + received, 0
        while True:
            try:
                length, body = varint(data, at + 1)
            except IndexError:
                break
            if (end := body + length) > len(data):
                break
            if data[at] & 0xF0 == PUBLISH:
                payload = body + 2 + int.from_bytes(data[body : body + 2])
                topic = data[body + 2 : payload].decode()
                self._messages.append(Message(now, topic, data[payload:end], end - at))
            self._subscribed |= data[at] == SUBACK
            at = end
        self._unparsed = data[at:]
        return True

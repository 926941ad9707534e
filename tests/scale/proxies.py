"""Go-betweens on loopback that count what passes, and that can fail on purpose."""

import socket
import threading
from contextlib import closing, contextmanager, nullcontext, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import NamedTuple
from urllib.parse import urlsplit


class Exchange(NamedTuple):
    method: str
    path: str
    status: int
    size: int
    """Of the answer's body."""


class _S3Handler(BaseHTTPRequestHandler):
    """A fault is a function that takes this handler and answers in its own way."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault_for(self.command, self.path)
        fault(self) if fault else self.answer(*self.forward())

    do_GET = do_PUT = do_POST = do_DELETE = serve

    def forward(self):
        del self.headers["Expect"]
        # S3 checks a condition and writes in one step; moto's threads do not.
        turn = self.server.conditional if "If-None-Match" in self.headers else nullcontext()
        with turn, closing(HTTPConnection(self.server.target)) as connection:
            connection.request(self.command, self.path, self.body, dict(self.headers))
            response = connection.getresponse()
            return response.status, response.read(), response.getheaders()

    def answer(self, status, body, headers=(), sent=None):
        self.server.exchanges.append(Exchange(self.command, self.path, status, len(body)))
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "connection", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:sent])


class _Running:
    daemon_threads = True

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class S3Proxy(_Running, ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, endpoint):
        super().__init__(("127.0.0.1", 0), _S3Handler)
        self.target, self.endpoint = urlsplit(endpoint).netloc, f"http://127.0.0.1:{self.server_port}"
        self.conditional, self._lock = threading.Lock(), threading.Lock()
        self.exchanges, self.faults = [], []

    def fail(self, method, part_of_path, fault, times=1):
        self.faults += [(method, part_of_path, fault)] * times

    def fault_for(self, method, path):
        with self._lock:
            for each in self.faults:
                if each[0] == method and each[1] in path:
                    self.faults.remove(each)
                    return each[2]
        return None

    @contextmanager
    def counting(self):
        """A list that afterwards holds the block's exchanges."""
        first, found = len(self.exchanges), []
        yield found
        found += self.exchanges[first:]


def refuse(status, code):
    body = f"<Error><Code>{code}</Code><Message>The server says {code}.</Message></Error>" if code else ""
    return lambda handler: handler.answer(status, body.encode())


def lose_answer(handler):
    handler.forward()
    handler.close_connection = True


def break_off(handler):
    handler.answer(*handler.forward(), sent=10)
    handler.close_connection = True


def ignore_condition(handler):
    del handler.headers["If-None-Match"]
    handler.answer(*handler.forward())


class _RelayHandler(BaseRequestHandler):
    def handle(self):
        with socket.create_connection(self.server.target) as onward:
            threading.Thread(target=self.carry, args=(onward, self.request), daemon=True).start()
            self.carry(self.request, onward)

    def carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.server.carried += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


class Relay(_Running, ThreadingTCPServer):
    """Keeps every byte that goes to or from a TCP server."""

    def __init__(self, address):
        super().__init__(("127.0.0.1", 0), _RelayHandler)
        self.target, self.carried = ("127.0.0.1", urlsplit(address).port), bytearray()
        self.address = f"tcp://127.0.0.1:{self.server_address[1]}"

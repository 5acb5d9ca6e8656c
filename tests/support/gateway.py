"""A proxy on loopback in front of a real server, which a test can make misbehave."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


class Gateway(ThreadingHTTPServer):
    """`change` may edit a request's body, or return a status in its place. `relay` sees a reply's lines."""

    request_queue_size = 128

    def __init__(self, upstream, change=lambda path, body: None, relay=lambda body, lines: lines):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.change, self.relay = upstream, change, relay
        self.url = f"http://127.0.0.1:{self.server_port}"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        if status := self.server.change(self.path, body):
            self.send_error(status)
            return
        headers = {"Authorization": self.headers["Authorization"]}
        with (
            suppress(ConnectionError),
            self.server.upstream.stream(self.command, self.path, json=body or None, headers=headers) as reply,
        ):
            self.send_response(reply.status_code)
            self.end_headers()
            for line in self.server.relay(body, reply.iter_lines()):
                self.wfile.write(line.encode() + b"\n")

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@contextmanager
def gateway(url, **behaviour):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as upstream, Gateway(upstream, **behaviour) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.url
        finally:
            server.shutdown()

"""A server on loopback that answers a few of a Databricks workspace's requests."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@contextmanager
def workspace(answer):
    """`answer` takes a path and its arguments, and gives a status and a body. Yields the URL and a log."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            url, content = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            requests.append((url.path, dict(parse_qsl(url.query)) | json.loads(content or "{}")))
            status, body = answer(*requests[-1])
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        do_GET = do_POST = respond

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()

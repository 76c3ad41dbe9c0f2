"""A stand-in for a Schema Registry: the read calls of Confluent's documented REST interface.

No real one is published where the tests can fetch it. The worker's client is Confluent's own.
"""

import base64
import io
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro

from worker.demo.stage import free_port

USER, PASSWORD = "reader", "registry-test-password"


class Registry:
    def __init__(self):
        self.port, self.schemas, self.password = free_port(), [], PASSWORD
        self.url = f"http://127.0.0.1:{self.port}"
        self.config = {"url": self.url, "username": USER, "password": PASSWORD}

    def register(self, schema, subject="sensors-value", **more):
        """A function that frames a record of that schema."""
        entry = {"subject": subject, "version": 1, "id": len(self.schemas) + 1}
        self.schemas.append(entry | {"schema": json.dumps(schema)} | more)
        head = b"\0" + entry["id"].to_bytes(4)

        def framed(record, parsed=schema):
            fastavro.schemaless_writer(content := io.BytesIO(), parsed, record)
            return head + content.getvalue()

        return framed

    def start(self):
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, body = registry._answer(self.path, self.headers["Authorization"])
                self.send_response(status)
                self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, path, login):
        if login != "Basic " + base64.b64encode(f"{USER}:{self.password}".encode()).decode():
            return 401, {"error_code": 401, "message": "Unauthorized"}
        path = path.partition("?")[0]
        if path == "/subjects":
            return 200, [entry["subject"] for entry in self.schemas]
        for entry in self.schemas:
            if path == f"/subjects/{entry['subject']}/versions/1":
                return 200, entry
            if path == f"/schemas/ids/{entry['id']}":
                return 200, {k: entry[k] for k in entry if k not in ("subject", "version", "id")}
        if re.fullmatch(r"/schemas/ids/\d+", path):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        if re.fullmatch(r"/subjects/.+/versions/\d+", path):
            return 404, {"error_code": 40401, "message": "Subject not found"}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

"""A stand-in for the Hub on loopback: it takes uploads of models, and serves one data set."""

import base64
import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

COMMIT = "a" * 40
TOKEN = "stand-in-token"


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, content, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), "X_Repo_Commit": COMMIT, **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def entries(self):
        """Every file and folder of the data set."""
        root = self.server.data_set
        kinds = {True: "file", False: "directory"}
        return [
            {
                "type": kinds[p.is_file()],
                "path": p.relative_to(root).as_posix(),
                "size": p.stat().st_size,
                "oid": COMMIT,
            }
            for p in root.rglob("*")
        ]

    def do_GET(self):
        url = urlsplit(self.path)
        path = unquote(url.path)
        if match := re.fullmatch(r"/api/datasets/[^/]+/[^/]+/tree/[^/]+/?(.*)", path):
            found = [entry for entry in self.entries() if entry["path"].startswith(f"{match[1]}/".lstrip("/"))]
            if "recursive=true" not in url.query.lower():
                found = [entry for entry in found if entry["path"].rpartition("/")[0] == match[1]]
            return self.answer(found)
        if match := re.match(r"/api/datasets/([^/]+/[^/]+)", path):
            return self.answer({"id": match[1], "sha": COMMIT})
        match = re.fullmatch(r"/datasets/[^/]+/[^/]+/resolve/[^/]+/(.+)", path)
        if not match or not (file := self.server.data_set / match[1]).is_file():
            return self.answer({}, 404, X_Error_Code="EntryNotFound")
        content = file.read_bytes()
        if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            return self.answer(content[int(span[1]) : int(span[2]) + 1], 206)
        return self.answer(content, ETag=hashlib.sha1(content).hexdigest())

    do_HEAD = do_GET

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        url = f"http://{self.headers['Host']}"
        if "/paths-info/" in self.path:
            wanted = parse_qs(body.decode())["paths"]
            return self.answer([entry for entry in self.entries() if entry["path"] in wanted])
        if self.headers.get("Authorization") != f"Bearer {TOKEN}":
            return self.answer({"error": "Invalid token"}, 403)
        if self.path == "/api/validate-yaml":
            return self.answer({})
        if self.path == "/api/repos/create":
            request = json.loads(body)
            return self.answer({"url": f"{url}/{request['organization'] or 'user'}/{request['name']}"})
        repo, action = re.match(r"/api/models/([^/]+/[^/]+)/(\w+)/", self.path).groups()
        if action == "preupload":
            files = json.loads(body)["files"]
            return self.answer({"files": [{**f, "uploadMode": "regular", "shouldIgnore": False} for f in files]})
        for line in map(json.loads, body.splitlines()):
            if line["key"] == "file":
                file = self.server.models / repo / line["value"]["path"]
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(base64.b64decode(line["value"]["content"]))
        return self.answer({"commitUrl": f"{url}/{repo}/commit/{COMMIT}", "commitOid": COMMIT})


@contextmanager
def serve(models, data_set):
    """Uploads land in `models`/owner/name. Every data set's name stands for the folder `data_set`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.models, server.data_set = models, data_set
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()

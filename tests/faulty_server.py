"""A loopback server over a folder that fails on demand: a web server, and enough of S3.

    with FaultyServer(folder, delay=0.03, failure_rate=0.02) as server:
        open_scene("s3://bucket/vv.tif", storage_options=server.s3_options)

A bucket is a sub-folder. `server.environment` points other processes at it instead. No file is
loaded whole. Signatures are not checked; use `fault` to refuse a request.
"""

import random
import re
import shutil
import socket
import struct
import tempfile
import threading
import time
import uuid
from collections import Counter
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

FAULTS = (503, "reset", "short")
_CODES = {403: "AccessDenied", 404: "NoSuchKey", 416: "InvalidRange", 503: "SlowDown"}
_PIECE = 2**20


class FaultyServer(ThreadingHTTPServer):
    """`fault(request)` may return a status, (status, headers), "reset" or "short".

    A request has `command`, `path`, `headers` and `number`, its place in `requests`. Besides, the
    share `failure_rate` of all requests gets one of `faults`. With `lists`, a folder has a page of
    links. `counts` has the requests by method, "failed", "bytes sent" and "bytes received".
    """

    request_queue_size = 128

    def __init__(self, root, delay=0.0, failure_rate=0.0, seed=0, faults=FAULTS, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.root, self.delay, self.failure_rate = Path(root), delay, failure_rate
        self.faults, self.random, self.lock = faults, random.Random(seed), threading.Lock()
        self.fault, self.lists = lambda request: None, False
        self.requests, self.counts = [], Counter()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.s3_options = {"key": "dummy", "secret": "dummy", "endpoint_url": self.url}
        self.environment = {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            # GDAL's names for the same.
            "AWS_S3_ENDPOINT": self.url.removeprefix("http://"),
            "AWS_HTTPS": "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
            "CPL_AWS_AUTODETECT_EC2": "NO",
            "CPL_AWS_EC2_API_ROOT_URL": self.url,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }

    def __enter__(self):
        self.parts = Path(tempfile.mkdtemp(prefix="uploads-"))
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        shutil.rmtree(self.parts)

    def handle_error(self, request, address):
        """Clients hang up when they have read enough."""

    def count(self, key, amount=1):
        with self.lock:
            self.counts[key] += amount


def _xml(tag, *parts, **fields):
    inner = "".join(f"<{key}>{escape(str(value))}</{key}>" for key, value in fields.items())
    return f"<{tag}>{inner}{''.join(parts)}</{tag}>"


def _etag(path):
    status = path.stat()
    return f'"{status.st_mtime_ns:x}{status.st_size:x}"'


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *args):
        pass

    def serve(self):
        server = self.server
        with server.lock:
            self.number = len(server.requests)
            server.requests.append((self.command, self.path, self.headers.get("Range")))
            is_unlucky = server.random.random() < server.failure_rate
            drawn = server.random.choice(server.faults) if is_unlucky else None
        server.count(self.command)
        address, _, query = self.path.partition("?")
        self.file = server.root / unquote(address).strip("/")
        self.query = dict(parse_qsl(query, keep_blank_values=True))
        self.body = self.receive() if self.command in ("PUT", "POST") else None
        time.sleep(server.delay)
        self.fault = server.fault(self) or drawn
        server.count("failed", bool(self.fault))
        if self.fault == "reset":
            self.reset()
        elif self.fault not in (None, "short"):
            self.refuse(*(self.fault if isinstance(self.fault, tuple) else [self.fault]))
        elif ".." in self.file.parts:
            self.refuse(403)
        else:
            getattr(self, self.command.lower())()
        if self.body:
            self.body.unlink(missing_ok=True)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def receive(self):
        path, left = self.server.parts / uuid.uuid4().hex, int(self.headers["Content-Length"] or 0)
        self.server.count("bytes received", left)
        with path.open("wb") as stream:
            while left:
                if not (piece := self.rfile.read(min(left, _PIECE))):
                    raise ConnectionError
                left -= stream.write(piece)
        return path

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.connection.close()
        self.close_connection = True

    def start(self, status, length, headers):
        """Send the headers, and return how many bytes of the body are to follow."""
        length_sent = 0 if self.command == "HEAD" else length
        if self.fault == "short":
            self.close_connection = True
            if not length_sent:
                return 0
            length_sent //= 2
        self.send_response(status)
        for key, value in {"Content-Length": length, **headers}.items():
            self.send_header(key, str(value))
        self.end_headers()
        self.server.count("bytes sent", length_sent)
        return length_sent

    def reply(self, text="", status=200, headers=None):
        body = text.encode()
        headers = {"Content-Type": "application/xml", **(headers or {})}
        self.wfile.write(body[: self.start(status, len(body), headers)])

    def refuse(self, status, headers=None):
        code = _CODES.get(status, "Failure")
        self.reply(_xml("Error", Code=code, Message=code), status, headers)

    def get(self):
        is_bucket = self.file.parent == self.server.root and self.file.is_dir()
        if is_bucket and {"list-type", "prefix", "delimiter"} & self.query.keys():
            return self.list_objects()
        if is_bucket and (self.command == "HEAD" or "location" in self.query):
            return self.reply(_xml("LocationConstraint"))
        if self.file.is_dir() and self.server.lists:
            names = [quote(path.name) + "/" * path.is_dir() for path in self.file.iterdir()]
            page = "".join(f'<a href="{name}">{name}</a>\n' for name in names)
            return self.reply(page, headers={"Content-Type": "text/html"})
        if not self.file.is_file():
            return self.refuse(404)
        status = self.file.stat()
        first, end = 0, status.st_size
        headers = {"ETag": _etag(self.file), "Accept-Ranges": "bytes"}
        headers["Last-Modified"] = formatdate(status.st_mtime, usegmt=True)
        if span := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            first = int(span[1]) if span[1] else max(end - int(span[2]), 0)
            end = min(int(span[2]) + 1, end) if span[1] and span[2] else end
            if first >= end:
                return self.refuse(416)
            headers["Content-Range"] = f"bytes {first}-{end - 1}/{status.st_size}"
        with self.file.open("rb") as stream:
            if length := self.start(206 if span else 200, end - first, headers):
                self.connection.sendfile(stream, first, length)

    head = get

    def list_objects(self):
        prefix, delimiter = self.query.get("prefix", ""), self.query.get("delimiter")
        entries = {}
        for path in sorted((self.file / prefix.rpartition("/")[0]).rglob("*")):
            key = path.relative_to(self.file).as_posix()
            if not (key.startswith(prefix) and path.is_file()):
                continue
            if delimiter and delimiter in (rest := key.removeprefix(prefix)):
                key = prefix + rest.partition(delimiter)[0] + delimiter
                entries[key] = _xml("CommonPrefixes", Prefix=key)
            else:
                status = path.stat()
                when = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(status.st_mtime))
                facts = {"Size": status.st_size, "ETag": _etag(path), "LastModified": when}
                entries[key] = _xml("Contents", Key=key, **facts)
        facts = {"Prefix": prefix, "KeyCount": len(entries), "IsTruncated": "false"}
        self.reply(_xml("ListBucketResult", *entries.values(), **facts))

    def store(self, source):
        with self.server.lock:  # A deletion removes the folders that it leaves empty.
            self.file.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source, self.file)
            return _etag(self.file)

    def put(self):
        if self.file.parent == self.server.root:
            self.file.mkdir(exist_ok=True)
            return self.reply()
        if not (self.server.root / self.file.relative_to(self.server.root).parts[0]).is_dir():
            return self.reply(_xml("Error", Code="NoSuchBucket", Message="No such bucket"), 404)
        if copied := self.headers.get("x-amz-copy-source"):
            if not (source := self.server.root / unquote(copied).strip("/")).is_file():
                return self.refuse(404)
            shutil.copyfile(source, self.body)
        if upload := self.query.get("uploadId"):
            tag = _etag(self.body.replace(self.server.parts / upload / self.query["partNumber"]))
        else:
            tag = self.store(self.body)
        self.reply(_xml("CopyObjectResult", ETag=tag) if copied else "", headers={"ETag": tag})

    def post(self):
        if "uploads" in self.query:
            (self.server.parts / (upload := uuid.uuid4().hex)).mkdir()
            return self.reply(_xml("InitiateMultipartUploadResult", UploadId=upload))
        listed = ElementTree.parse(self.body)
        if "delete" in self.query:
            keys = [key.text for key in listed.iterfind(".//{*}Key")]
            for key in keys:
                self.unlink(self.file / key)
            return self.reply(_xml("DeleteResult", *(_xml("Deleted", Key=key) for key in keys)))
        # As on S3, completing an upload twice succeeds twice.
        if (parts := self.server.parts / self.query["uploadId"]).exists():
            with self.body.open("wb") as whole:
                for number in listed.iterfind(".//{*}PartNumber"):
                    with (parts / number.text).open("rb") as part:
                        shutil.copyfileobj(part, whole, _PIECE)
            self.store(self.body)
            shutil.rmtree(parts)
        self.reply(_xml("CompleteMultipartUploadResult", ETag=_etag(self.file)))

    def delete(self):
        if upload := self.query.get("uploadId"):
            shutil.rmtree(self.server.parts / upload, ignore_errors=True)
        else:
            self.unlink(self.file)
        self.reply(status=204)

    def unlink(self, path):
        with self.server.lock:
            if path.is_file():
                path.unlink()
                while (path := path.parent).parent != self.server.root and not any(path.iterdir()):
                    path.rmdir()

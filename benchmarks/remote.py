"""A folder served on loopback as a read-only S3 bucket, with a delay added to each request.

It knows only the calls that reading a Zarr store makes. A full mock spends more time on a request
than the fit does on its chunk, which would hide the delay.
"""

import multiprocessing
import os
import re
import time
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

import dcur


class _Bucket(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __init__(self, folder, delay, *args):
        self.folder, self.delay = folder.resolve(), delay
        super().__init__(*args)

    def log_message(self, *args):
        pass

    def do_GET(self):
        time.sleep(self.delay)
        url = urlsplit(self.path)
        query, key = dict(parse_qsl(url.query)), unquote(url.path).removeprefix("/bucket")
        path = (self.folder / query.get("prefix", key).lstrip("/")).resolve()
        is_ours = path.is_relative_to(self.folder)
        if "list-type" in query:
            self._say(200, self._listing(path if is_ours else None))
        elif is_ours and path.is_file():
            self._send(path)
        else:
            self._say(404, "<Error><Code>NoSuchKey</Code></Error>")

    do_HEAD = do_GET

    def _listing(self, folder):
        items = []
        for path in sorted(folder.iterdir()) if folder and folder.is_dir() else []:
            key, size = escape(str(path.relative_to(self.folder))), path.stat().st_size
            items.append(
                f"<CommonPrefixes><Prefix>{key}/</Prefix></CommonPrefixes>"
                if path.is_dir()
                else f"<Contents><Key>{key}</Key><Size>{size}</Size></Contents>"
            )
        items.append(f"<KeyCount>{len(items)}</KeyCount>")
        return f"<ListBucketResult>{''.join(items)}</ListBucketResult>"

    def _send(self, path):
        wanted = range(path.stat().st_size)
        if asked := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            first, last = asked.groups()
            stop = int(last) + 1 if last else None
            wanted = wanted[int(first) : stop] if first else wanted[-int(last) :]
        if self._begin(206 if asked else 200, len(wanted)) and wanted:
            with path.open("rb") as file:
                self.connection.sendfile(file, wanted.start, len(wanted))

    def _say(self, status, text):
        if self._begin(status, len(text.encode())):
            self.wfile.write(text.encode())

    def _begin(self, status, length):
        """Send the headers, and tell whether a body follows."""
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        return self.command == "GET"


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


def _serve(folder, delay, pipe):
    with _Server(("127.0.0.1", 0), partial(_Bucket, folder, delay)) as server:
        pipe.send(server.server_port)
        server.serve_forever()


def served(store, delay, folder):
    """The store, opened through a server that lasts as long as this process."""
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
    path, context = store(folder), multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    context.Process(target=_serve, args=(path.parent, delay, there), daemon=True).start()
    endpoint = f"http://127.0.0.1:{here.recv()}"
    options = {"anon": True, "endpoint_url": endpoint, "client_kwargs": {"region_name": "local"}}
    return dcur.open(f"s3://bucket/{path.name}", storage_options=options)

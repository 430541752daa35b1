"""A static host on this machine, for pages that tests and benchmarks open."""

import contextlib
import http.server
import threading
from pathlib import Path
from urllib.parse import unquote, urlsplit

ISOLATION = {
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Embedder-Policy": "require-corp",
}


@contextlib.contextmanager
def serve(folders, headers=None):
    """`folders` has one for each first part of a path. Yields the address, and the files sent."""
    sent = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def translate_path(self, path):
            first, _, rest = unquote(urlsplit(path).path)[1:].partition("/")
            return str(Path(folders[first], rest)) if first in folders else ""

        def end_headers(self):
            for name, value in (headers or {}).items():
                self.send_header(name, value)
            super().end_headers()

        def copyfile(self, source, to):
            sent.append(Path(getattr(source, "name", "")))
            with contextlib.suppress(ConnectionError):
                self.connection.sendfile(source)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", sent
        finally:
            server.shutdown()

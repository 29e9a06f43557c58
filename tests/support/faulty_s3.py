"""moto's S3 on loopback, behind faults that a test asks for."""

import io
import itertools
import logging
import random
import socket
import threading

from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from tests.support.s3_tools import s3_client

_NUMBERS = itertools.count()
_ONE_AT_A_TIME = threading.Lock()  # moto's conditional put is not atomic.
_REFUSALS = {"SlowDown": 503, "InternalError": 500, "RequestTimeout": 400, "AccessDenied": 403}
PASSING_FAULTS = ["SlowDown", "InternalError", "RequestTimeout", "unheard", "lost reply", "cut"]


class Bucket:
    """A bucket of some server. Its client goes past any faults."""

    def __init__(self, client, name=None):
        self.name = name or f"bucket-{next(_NUMBERS)}"
        self.url = f"s3://{self.name}"
        self.client = client
        client.create_bucket(Bucket=self.name)

    def sizes(self, prefix=""):
        paginator = self.client.get_paginator("list_objects_v2")
        pages = paginator.paginate(Bucket=self.name, Prefix=prefix)
        return {item["Key"]: item["Size"] for page in pages for item in page.get("Contents", [])}

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def fill(self, objects, prefix=""):
        for key, content in objects.items():
            self.put(prefix + key, content)
        return objects

    def delete(self, key):
        self.client.delete_object(Bucket=self.name, Key=key)

    def contents(self, prefix=""):
        return {key.removeprefix(prefix): self.get(key) for key in self.sizes(prefix)}

    def damage(self, pattern):
        """Flips a bit of `pattern` in the one object that has it, and gives that one's key."""
        (key,) = [key for key in self.sizes() if pattern in self.get(key)]
        self.put(key, self.get(key).replace(pattern, bytes([pattern[0] ^ 1]) + pattern[1:]))
        return key


class FaultyS3:
    """`fault` sees each request first, and may wait, name what goes wrong, or give the answer."""

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = create_backend_app("s3")
        self.fault = lambda request: None
        self.page_size = None
        self.requests = []
        self._server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        self.client = s3_client(self.endpoint, user_agent="test")

    def take_reads(self):
        """The objects that were asked for since the last call, once for each request."""
        requests, self.requests = self.requests, []
        reads = [path for method, path in requests if method == "GET" and "list-type" not in path]
        return sorted(path.rstrip("?").split("/", 2)[2] for path in reads)

    def fail_at_random(self, seed, share):
        chance = random.Random(seed)
        self.fault = lambda request: chance.random() < share and chance.choice(PASSING_FAULTS)

    def stop(self):
        self._server.shutdown()
        self._server.server_close()
        with _ONE_AT_A_TIME:
            for partitions in s3_backends.values():
                for backend in partitions.values():
                    backend.reset()  # Object Lock would refuse to delete the objects.

    def _serve(self, environment, start):
        request = Request(environment)
        fault = None
        if not request.headers.get("User-Agent", "").startswith("test"):
            self.requests.append((request.method, request.full_path))
            environment["wsgi.input"] = io.BytesIO(request.get_data())
            fault = self.fault(request)
            if self.page_size and "list-type" in request.args and "max-keys" not in request.args:
                environment["QUERY_STRING"] += f"&max-keys={self.page_size}"
        if isinstance(fault, Response):
            response = fault
        elif fault in _REFUSALS or fault == "unheard":
            body = f"<Error><Code>{fault}</Code></Error>"
            response = Response(body, _REFUSALS.get(fault, 500))
        else:
            with _ONE_AT_A_TIME:
                response = Response.from_app(self._moto, environment, buffered=True)
        if fault == "cut" and len(response.data) > 1:
            response.response = [response.data[: len(response.data) // 2]]
            response.headers["Connection"] = "close"
        elif fault in ("unheard", "lost reply"):
            environment["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        return response(environment, start)

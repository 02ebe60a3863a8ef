"""Object stores on loopback. Every URI names its endpoint and credentials, so none is looked up."""

import base64
import contextlib
import hmac
import re
import socket
import sys
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.processes import Job


def s3(port):
    query = f"endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"
    command = ["moto_server", "-H", "127.0.0.1", "-p", port]
    root = "s3a://testing:not%2Fso%2Bsecret@bucket"
    return command, {}, f"{root}/{{}}?{query}", "/bucket"


def gcs(port):
    query = f"endpoint_override=127.0.0.1:{port}&scheme=http&retry_limit_seconds=2"
    command = [sys.executable, Path(__file__).with_name("gcs_with_generations.py")]
    command += ["start", "--host", "127.0.0.1", "--port", port]
    command += ["--in-memory", "--default-bucket", "bucket", "--quiet"]
    return command, {}, f"gs://anonymous@bucket/{{}}?{query}", None


def azure(port):
    azurite = Path(sys.prefix, "azurite/node_modules/azurite")
    if not azurite.exists():
        pytest.skip("`make test-slow` installs Azurite, if there is npm")
    command = ["node", "--require", Path(__file__).with_name("azurite_fixes.js")]
    command += [
        azurite / "dist/src/blob/main.js",
        "--blobHost",
        "127.0.0.1",
        "--blobPort",
        port,
        "--inMemoryPersistence",
    ]
    command += ["--silent", "--skipApiVersionCheck", "--disableTelemetry", "--loose"]
    # An account's shared access signature, over these fields in this order.
    fields = {"sp": "rwdlac", "ss": "b", "srt": "sco", "st": "", "se": "2099-01-01T00:00:00Z"}
    fields |= {"sip": "", "spr": "", "sv": "2019-12-12"}
    signed = hmac.digest(
        b"testing", "\n".join(["account", *fields.values(), ""]).encode(), "sha256"
    )
    token = urlencode({k: v for k, v in fields.items() if v} | {"sig": base64.b64encode(signed)})
    env = {"AZURITE_ACCOUNTS": f"account:{base64.b64encode(b'testing').decode()}"}
    env["AZURITE_HOME"] = str(azurite)
    uri = f"abfs://account@127.0.0.1:{port}/box/{{}}?enable_tls=false&{token}"
    return command, env, uri, f"/account/box?restype=container&{token}"


def _put(url, headers):
    request = urllib.request.Request(url, method="PUT", headers=headers)
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()


def lease(uri):
    """Hold an Azure blob for 15 seconds, as Arrow does while it deletes one."""
    host, path, token = re.fullmatch(
        r"abfs://account@([^/]+)(.+)\?enable_tls=false(.+)", uri
    ).groups()
    headers = {"x-ms-lease-action": "acquire", "x-ms-lease-duration": "15"}
    _put(f"http://{host}/account{path}?comp=lease{token}", headers)


def _listens(port):
    with socket.socket() as client:
        return not client.connect_ex(("127.0.0.1", port))


@contextlib.contextmanager
def emulated(store):
    """Yields a function from a path to its URI, and the server's job."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command, env, uri, create = store(port)
    with Job(*command, env=env) as server:
        server.until(lambda: _listens(port))
        if create:
            _put(f"http://127.0.0.1:{port}{create}", {})
        yield uri.format, server

"""Conditional writes find credentials where the clouds' own tools do, here on loopback."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import pytest

from upl_dist._store.conditional import SharedFile
from upl_dist._store.folder import Folder

pytestmark = pytest.mark.slow


@pytest.fixture
def server():
    """It gives anyone a token and takes any file. Yields its address, and what it was sent."""
    sent = []

    class Handler(BaseHTTPRequestHandler):
        def do_PUT(self):
            sent.append((self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
            body = json.dumps({"access_token": "granted", "expires_in": 3600}).encode()
            self.send_response(200)
            self.send_header("ETag", "1")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_POST(self):
            self.do_PUT()

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{listening.server_port}", sent
        listening.shutdown()


def test_s3_takes_the_keys_of_a_profile(server, tmp_path, monkeypatch):
    address, sent = server
    (tmp_path / "keys").write_text(
        "[night]\naws_access_key_id=dummy\naws_secret_access_key=dummy\n"
    )
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.setenv("AWS_PROFILE", "night")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    folder = Folder.at(f"s3://bucket/a?endpoint_override={address}&scheme=http&region=eu-west-1")
    assert SharedFile(folder, "file").replace({})
    [(headers, _)] = sent
    assert "Credential=dummy/" in headers["Authorization"] and headers["If-None-Match"] == "*"
    assert "/eu-west-1/" in headers["Authorization"]


def test_google_takes_a_service_accounts_key(server, tmp_path, monkeypatch):
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    address, sent = server
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    key = rsa.generate_private_key(65537, 2048).private_bytes(*form, serialization.NoEncryption())
    account = {"type": "service_account", "client_email": "job@example.com", "project_id": "test"}
    account |= {"private_key": key.decode(), "private_key_id": "1"}
    (tmp_path / "key.json").write_text(json.dumps(account | {"token_uri": f"http://{address}/t"}))
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "key.json"))
    folder = Folder.at(f"gs://bucket/a?endpoint_override={address}&scheme=http")
    assert SharedFile(folder, "file").replace({})
    (_, grant), (headers, _) = sent
    claims = parse_qs(grant)[b"assertion"][0].split(b".")[1]
    assert json.loads(base64.urlsafe_b64decode(claims + b"=="))["scope"]
    assert headers["Authorization"] == "Bearer granted"
    assert headers["x-goog-if-generation-match"] == "0"

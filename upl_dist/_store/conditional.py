"""A small file that several jobs may replace, where only one of those who read it may win.

Object stores have conditional writes for that. PyArrow lacks them, so they go through obstore,
with the credentials that PyArrow would find. Elsewhere the caller needs a lock.
"""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from datetime import timedelta
from functools import lru_cache
from typing import Any
from urllib.parse import unquote, urlsplit

from upl_dist._base.errors import UplError, hide_secrets
from upl_dist._base.locations import locate, read_options
from upl_dist._store.folder import Damaged, Folder, encode_json

_RETRIES = {"max_retries": 3, "retry_timeout": timedelta(seconds=30)}
_GOOGLE_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
_AZURE_OPTIONS = (
    *("blob_storage_authority", "dfs_storage_authority", "enable_tls"),
    *("credential_kind", "tenant_id", "client_id", "client_secret"),
)
"""Any other key of an Azure URI's query belongs to a shared access signature."""


class SharedFile:
    """A JSON object in a file."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name = folder, name
        filesystem, path = folder.resolve(name)
        self.is_conditional = filesystem.type_name in _CLIENTS
        self._key = path.partition("/")[2]
        self._version: dict[str, Any] | None = None

    def read(self) -> Any:
        """None if there is no file."""
        if not self.is_conditional:
            return self._folder.read_json(self._name) if self._folder.exists(self._name) else None
        self._version = None
        with contextlib.suppress(FileNotFoundError), self._connect() as client:
            answer = client.get(self._key)
            meta = answer.meta
            self._version = {key: meta[key] for key in ("e_tag", "version") if meta[key]}
            try:
                return json.loads(bytes(answer.bytes()))
            except ValueError:
                raise Damaged(f"{self._folder}/{self._name} is not valid JSON.") from None
        return None

    def replace(self, value: Mapping[str, Any]) -> bool:
        """False, with nothing written, if another job has replaced it since `read`."""
        if not self.is_conditional:
            self._folder.write_json(self._name, value)
            return True
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        with self._connect() as client, contextlib.suppress(AlreadyExistsError, PreconditionError):
            client.put(self._key, encode_json(value), mode=self._version or "create")
            return True
        return bool(self.read() == value)  # A retry is refused if only its answer was lost.

    @contextlib.contextmanager
    def _connect(self) -> Iterator[Any]:
        """Its errors are raised as those of PyArrow's file systems are."""
        from obstore import exceptions

        try:
            yield _open_client(self._folder.uri)
        except exceptions.NotFoundError as error:
            raise FileNotFoundError(_summarise(error)) from None
        except (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError) as error:
            raise PermissionError(_summarise(error)) from None
        except exceptions.BaseError as error:
            raise OSError(_summarise(error)) from None


def _summarise(error: Exception) -> str:
    return hide_secrets(str(error).partition("\n")[0])


@lru_cache(maxsize=64)
def _open_client(uri: str) -> Any:
    filesystem, path = locate(uri)
    return _CLIENTS[filesystem.type_name](uri, path.partition("/")[0])


def _read_endpoint(options: Mapping[str, str]) -> str | None:
    host = options.get("endpoint_override")
    return f"{options.get('scheme', 'https')}://{host}" if host and "://" not in host else host


def _open_s3(uri: str, bucket: str) -> Any:
    from obstore.store import S3Store

    parts = urlsplit(uri)
    config: dict[str, Any] = {"region": locate(uri)[0].region or "us-east-1"}
    from_environment = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if endpoint := _read_endpoint(read_options(uri)) or from_environment:
        config["endpoint"] = endpoint
    if parts.username and parts.password:
        config["access_key_id"] = unquote(parts.username)
        config["secret_access_key"] = unquote(parts.password)
    else:
        from obstore.auth.boto3 import Boto3CredentialProvider

        try:  # A role's keys may have only ten minutes left when boto3 gives them.
            config["credential_provider"] = Boto3CredentialProvider(ttl=timedelta(minutes=9))
        except ValueError:
            raise UplError(f"Found no credentials for the bucket {bucket} on S3.") from None
    return _build(S3Store, bucket, config)


def _open_gcs(uri: str, bucket: str) -> Any:
    from obstore.store import GCSStore

    config: dict[str, Any] = {}
    if endpoint := _read_endpoint(read_options(uri)):
        config["base_url"] = endpoint
    if urlsplit(uri).username == "anonymous":
        config["skip_signature"] = True
        # Its writes ask for a token all the same, and would seek one at the metadata server.
        config["credential_provider"] = lambda: {"token": "anonymous", "expires_at": None}
    else:
        import google.auth
        from obstore.auth.google import GoogleCredentialProvider

        try:
            credentials, _ = google.auth.default(scopes=[_GOOGLE_SCOPE])
        except google.auth.exceptions.DefaultCredentialsError as error:
            raise UplError(f"Found no credentials for the bucket {bucket}: {error}") from None
        config["credential_provider"] = GoogleCredentialProvider(credentials)
    return _build(GCSStore, bucket, config)


def _open_azure(uri: str, container: str) -> Any:
    from obstore.store import AzureStore

    parts, options = urlsplit(uri), read_options(uri)
    host = parts.netloc.rpartition("@")[2]
    scheme = "http" if options.get("enable_tls", "").lower() in ("false", "0") else "https"
    if host.endswith(".core.windows.net"):
        account, authority = host.partition(".")[0], ".blob.core.windows.net"
    else:
        is_server = "." in host or ":" in host  # Or else it is the container.
        account, authority = parts.username or "", host if is_server else ".blob.core.windows.net"
    authority = options.get("blob_storage_authority", authority)
    address = f"{account}{authority}" if authority.startswith(".") else f"{authority}/{account}"
    config: dict[str, Any] = {"account_name": account, "endpoint": f"{scheme}://{address}"}
    signature = [
        pair for pair in parts.query.split("&") if pair.partition("=")[0] not in _AZURE_OPTIONS
    ]
    if parts.password:
        config["account_key"] = unquote(parts.password)
    elif any(signature):
        config["sas_key"] = "&".join(signature)
    elif "client_secret" in options:
        config |= {key: options[key] for key in ("tenant_id", "client_id", "client_secret")}
    else:
        from azure.identity import DefaultAzureCredential
        from obstore.auth.azure import AzureCredentialProvider

        credential = DefaultAzureCredential(managed_identity_client_id=options.get("client_id"))
        config["credential_provider"] = AzureCredentialProvider(credential)
    return _build(AzureStore, container, config)


def _build(kind: Any, bucket: str, config: Mapping[str, Any]) -> Any:
    """Plain HTTP is only ever used for an endpoint that asks for it."""
    return kind(bucket, client_options={"allow_http": True}, retry_config=_RETRIES, **config)


_CLIENTS = {"s3": _open_s3, "gcs": _open_gcs, "abfs": _open_azure}

"""Google's emulator, with the generations and preconditions of the XML API, which it lacks.

See https://cloud.google.com/storage/docs/request-preconditions. It serves one request at a time.
"""

import sys
import zlib
from http import HTTPStatus

from gcp_storage_emulator import server
from gcp_storage_emulator.__main__ import main
from gcp_storage_emulator.exceptions import NotFound
from gcp_storage_emulator.handlers import objects


def find_generation(request, storage):
    try:
        content = storage.get_file(request.params["bucket_name"], request.params["object_id"])
    except NotFound:
        return "0"
    return str(1 + zlib.crc32(content))


def describe(request, response, storage):
    response["ETag"] = response["x-goog-generation"] = find_generation(request, storage)
    response["Last-Modified"] = "Thu, 01 Jan 2026 00:00:00 GMT"


def download(request, response, storage):
    objects.download(request, response, storage)
    describe(request, response, storage)


def upload(request, response, storage):
    wanted = request.get_header("x-goog-if-generation-match")
    if request.data is not None and wanted not in (None, find_generation(request, storage)):
        response.status = HTTPStatus.PRECONDITION_FAILED
        return
    objects.xml_upload(request, response, storage)
    describe(request, response, storage)


if __name__ == "__main__":
    for _, handlers in server.HANDLERS:
        if handlers.get("PUT") is objects.xml_upload:
            handlers.update(GET=download, PUT=upload)
    sys.exit(main())

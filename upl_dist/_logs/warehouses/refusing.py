"""A table whose live rows we cannot tell is left to Spark's catalog."""

import contextlib
import re
from collections.abc import Iterable, Iterator

from upl_dist._base.errors import UplError
from upl_dist._logs.files import File

USE_THE_CATALOG = "If Spark's catalog has the table, give its name, with input.format=table."
_TRANSACTION = re.compile(r"/((delete_)?delta_\d{7,}_\d{7,}|base_\d{7,})(_\d+)?(_v\d+)?/")


@contextlib.contextmanager
def refuse_on_failure(kind: str, table: str) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        text = "its metadata is not valid" if "validation error" in str(error) else str(error)
        reason = re.sub(r"\x1b\[[\d;]*m|\s+", " ", text).strip()[:300]
        raise UplError(
            f"Cannot read the {kind} table {table}: {reason}. {USE_THE_CATALOG}"
        ) from None


def refuse_hive_transactions(files: Iterable[File]) -> None:
    """Only Hive's metastore knows which transactions were committed."""
    for file in files:
        if folder := _TRANSACTION.search(file.path):
            raise UplError(
                f"{file.path[: folder.start()]} is a transactional table of Hive, whose files "
                f"include deleted rows. {USE_THE_CATALOG}"
            )

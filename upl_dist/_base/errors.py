"""The errors a user can act on, and the exit code of each."""

import errno
import math
import re
import reprlib
import resource
import traceback

# A key may hold a slash. Before the @ of an Azure URI is a container or an account, and no secret.
_SECRETS = (
    (r"\b(abfss?|wasbs?)(://[^/:@\s]*):(?!\d+/)[^@\s]*@", r"\1\2@"),
    (r"\b(s3[an]?://)[^/:@\s]*:[^@\s]*@", r"\1"),
    (r"(?<!abfs)(?<!abfss)(?<!wasb)(?<!wasbs)://(?!anonymous@)[^/@\s]*@", "://"),
    (
        r"""([?&](?:sig|[\w.-]*(?:secret|password|token|signature|credential|key))=)[^&\s'"]+""",
        r"\1…",
    ),
)
# Arrow raises one class for a store's failure and for a decoder's. Only a store's has these marks.
_FROM_A_STORE = re.compile(
    r"AWS Error|Azure Error|google::cloud::|HDFS |\[errno \d+\]|curl|"
    r"connection (?:reset|refused|closed|for)|connect to|timed? ?out",
    re.IGNORECASE,
)
_LASTING = re.compile(
    r"ACCESS_DENIED|NO_SUCH_|INVALID_ACCESS_KEY|PERMISSION_DENIED|UNAUTHENTICATED|NOT_FOUND|"
    r"Authoriz\w+(?:Failure|Mismatch)|AuthenticationFailed|Bucket '.*' not found|Unable to load lib"
)
_FORBIDDEN = re.compile(r"ACCESS_DENIED|PERMISSION_DENIED|Authoriz\w+(?:Failure|Mismatch)")
_LASTING_CODES = (
    *(errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR),
    *(errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.ESPIPE),
)
_RETRY = "Fix that and run the same command again."


def hide_secrets(text: str) -> str:
    for pattern, rest in _SECRETS:
        text = re.sub(pattern, rest, text, flags=re.IGNORECASE)
    return text


class UplError(Exception):
    """A mistake in the input, the settings or the run folder. The message names the fix."""

    exit_code = 2
    _agreed = False
    """Whether every worker of a job raises this error, so that one can speak for all."""

    def __str__(self) -> str:
        return hide_secrets(super().__str__())


class JobFailed(UplError):
    """A worker, Spark or the storage failed. Running the same command again may succeed."""

    exit_code = 1


class Diverged(UplError):
    """Training produced numbers that are not finite."""

    exit_code = 3


class RunLocked(UplError):
    """Another live job is writing the run."""

    exit_code = 4


class CheckFailed(UplError):
    """A run is not fit to be promoted."""

    exit_code = 5


class Interrupted(UplError):
    """Training saved a checkpoint and stopped because it was asked to."""

    exit_code = 143


def describe_value(value: object) -> str:
    """A value of the wrong type, for a message."""
    text = reprlib.repr(value)
    return (
        type(value).__name__ if "\n" in text or text[0] == "<" else f"{type(value).__name__} {text}"
    )


def rebuild_error(exit_code: int, message: str) -> UplError:
    """Rebuild an error that crossed a process boundary."""
    known: list[type[UplError]] = [UplError, Diverged, RunLocked, Interrupted]
    kinds = {kind.exit_code: kind for kind in known}
    return kinds.get(exit_code, JobFailed)(message)


def _get_first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0].strip().rstrip(".")


def _may_pass(error: BaseException) -> bool:
    """Whether the fault is the machine's or the network's, and not the file's or its name's."""
    if not isinstance(error, OSError):
        return isinstance(error, MemoryError)
    if error.errno in _LASTING_CODES or _LASTING.search(str(error)):
        return False
    named = isinstance(error, TimeoutError | ConnectionError)
    return bool(named or error.errno or _FROM_A_STORE.search(str(error)))


def is_forbidden(error: OSError) -> bool:
    """Whether a write failed because this job may only read there."""
    by_code = isinstance(error, PermissionError) or error.errno == errno.EROFS
    return by_code or bool(_FORBIDDEN.search(str(error)))


def explain_unreadable(what: str, error: BaseException, question: str = "") -> UplError:
    """Why something could not be opened or read, with the exit code that the cause calls for."""
    text = f"Cannot read {what}: {_get_first_line(error) or type(error).__name__}."
    return JobFailed(f"{text} {_RETRY}") if _may_pass(error) else UplError(f"{text}{question}")


def read_address_limit() -> float:
    """In bytes. A worker inherits it from its Spark task or its shell, and cannot raise it."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if limit == resource.RLIM_INFINITY else limit


def explain_address_limit(limit: float) -> str:
    return (
        f"A process may map only {limit / 2**30:.1f} GiB here, and TensorFlow maps far more than "
        "it uses. Unset spark.executor.pyspark.memory, or any `ulimit -v`. On Spark, add that "
        "memory to spark.executor.memoryOverhead."
    )


def explain_unfit_packages(cause: str) -> UplError:
    return UplError(
        f"The installed packages do not work together: {cause}. Install upl_dist again with pip, "
        "which picks versions that do."
    )


def _find_package_being_imported(error: BaseException) -> str | None:
    """The first other package whose import was under way when the error arose."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        spec = frame.f_globals.get("__spec__")
        if spec and frame.f_code.co_name == "<module>" and not spec.name.startswith("upl_dist"):
            return str(spec.name).partition(".")[0]
    return None


def explain(error: BaseException) -> UplError | None:
    """The short form of an error whose trace would not help, or None for a fault of ours."""
    if isinstance(error, UplError):
        return error
    if isinstance(error, OSError):
        return JobFailed(f"Storage failed: {_get_first_line(error)}. {_RETRY}")
    is_out_of_space = isinstance(error, MemoryError) or "failed to map segment" in str(error)
    if is_out_of_space and (limit := read_address_limit()) < math.inf:
        return UplError(f"Out of memory. {explain_address_limit(limit)}")
    if isinstance(error, ImportError) and not (error.name or "").startswith("upl_dist"):
        return explain_unfit_packages(_get_first_line(error))
    if isinstance(error, MemoryError):
        return JobFailed("Out of memory. Lower train.dim, or spread the job over more machines.")
    if isinstance(error, Exception) and (package := _find_package_being_imported(error)):
        return explain_unfit_packages(f"{package} does not load ({_get_first_line(error)})")
    return None

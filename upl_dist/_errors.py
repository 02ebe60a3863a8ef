"""The errors a user can act on, and the exit code of each."""

import reprlib


class UplError(Exception):
    """A mistake in the input, the settings or the run folder. The message names the mend."""

    exit_code = 2


class JobFailed(UplError):
    """A worker, Spark or the storage failed. Running the same command again may succeed."""

    exit_code = 1


class Diverged(UplError):
    """Training produced numbers that are not finite."""

    exit_code = 3


class RunLocked(UplError):
    """Another live job is writing the run."""

    exit_code = 4


class Interrupted(UplError):
    """Training saved a checkpoint and stopped because it was asked to."""

    exit_code = 143


def described(value: object) -> str:
    """A value of the wrong type, for a message."""
    text = reprlib.repr(value)
    return (
        type(value).__name__ if "\n" in text or text[0] == "<" else f"{type(value).__name__} {text}"
    )


def error_for(exit_code: int, message: str) -> UplError:
    """Rebuild an error that crossed a process boundary."""
    known: list[type[UplError]] = [UplError, Diverged, RunLocked, Interrupted]
    kinds = {kind.exit_code: kind for kind in known}
    return kinds.get(exit_code, JobFailed)(message)


def explain(error: BaseException) -> UplError | None:
    """The short form of an error whose trace would not help, or None for a fault of ours."""
    if isinstance(error, UplError):
        return error
    if isinstance(error, OSError):
        return JobFailed(f"Storage failed: {error}. Mend that and run the same command again.")
    if isinstance(error, MemoryError):
        return JobFailed("Out of memory. Lower train.dim, or spread the job over more machines.")
    return None

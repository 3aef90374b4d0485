"""The two errors that this package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class ProblemError(ValueError):
    """A problem, or a file that belongs to one, is invalid. The message names the file, key and cause."""


class SolveError(RuntimeError):
    """One simulation failed. The message names the time and the cause."""


def step_failure(time: float, cause: str) -> SolveError:
    return SolveError(f"the solve failed at t = {time:.6g}: {cause}")


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, in front of any ProblemError raised in the block."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from error.__cause__

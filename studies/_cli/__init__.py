"""The `hjb` command. Exit status: 0 done, 1 a computation failed, 2 bad input."""

import errno
import os
import sys

from studies._cli.arguments import app
from studies._cli.terminal import complain, plain_streams

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_REMEDIES: dict[int | None, str] = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Free some space"),
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM, errno.EBUSY),
        "Close any program that has it open, check that you may write there",
    ),
}


def main() -> None:
    try:
        with plain_streams():
            app(prog_name="hjb")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if os.environ.get("HJB_DEBUG"):
            raise
        message, status = _explain(error)
        complain("Error", message)
        sys.exit(status)


def _explain(error: Exception) -> tuple[str, int]:
    from hjb import ComputationError, InputError

    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, ComputationError):
        return str(error), FAILED
    if isinstance(error, MemoryError):
        return "the machine ran out of memory. Use fewer nodes or a smaller budget.", FAILED
    if isinstance(error, OSError):
        remedy = _REMEDIES.get(error.errno, "Mend that")
        place = f"{error.filename}: " if error.filename else ""
        cause = str(error.strerror or error).rstrip(".")
        return f"{place}{cause}. Earlier results are untouched. {remedy}, and run again.", FAILED
    return (
        f"hjb failed unexpectedly ({type(error).__name__}: {error}). This is a fault in hjb: "
        "run again with HJB_DEBUG=1 in the environment, and report what it prints."
    ), FAILED

"""The results folder: one run at a time, and nothing replaced unasked. All for rank 0."""

import errno
import fcntl
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO

from femmemory.errors import InputError, RunWarning
from femmemory.results import files, names
from femmemory.results.stored import read_report

# In the order of removal: what vouches for other files goes before them.
_RESULTS = (names.PREVIOUS_CHECKPOINT, names.CHECKPOINT, names.REPORT, names.FIELDS, names.PROBES)
_PICTURES = (names.SNAPSHOTS, names.ANIMATION, names.CURVES)


def lock(folder: Path) -> IO[str]:
    """Create the folder and hold it until the returned file is closed, or the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        holder = (folder / names.LOCK).open("a")
    except OSError as error:
        raise InputError(
            f"Cannot write results to {folder}: {error.strerror}. Choose another folder."
        ) from error
    try:
        fcntl.flock(holder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            holder.close()
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        message = f"{folder} has no file locks: take care that no other run writes there."
        warnings.warn(message, RunWarning, stacklevel=2)
    return holder


def require_empty(folder: Path) -> None:
    """Refuse a folder that holds results."""
    with suppress(OSError):  # `lock` has the better message for a folder out of reach
        if found := [name for name in _RESULTS if (folder / name).exists()]:
            raise InputError(
                f"{folder} already holds results ({found[-1]}). Add --overwrite to replace them "
                "or --resume to continue them, or choose another folder."
            )


def clear(folder: Path) -> None:
    """Remove femmemory's own files, and no others."""
    pictures = _PICTURES if read_report(folder) else ()
    own = [folder / name for name in (*pictures, *_RESULTS)]
    own += [files.partial_name(path) for path in own]
    data = (folder / names.FIELD_DATA).glob("*")
    for path in own + [path for path in data if names.FIELD_FILE.fullmatch(path.name)]:
        with files.writing(path):
            path.unlink(missing_ok=True)

"""The container: a manifest and numbered arrays, written whole or not at all."""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gelresid.exceptions import StorageError
from gelresid.version import __version__

FORMAT = "gelresid-result"
VERSION = 1
MANIFEST = "manifest.json"


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` only once it is complete."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Check that its folder exists "
            "and has room; any earlier file there is unchanged."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_archive(path: str | os.PathLike[str], content: Any, arrays: Sequence[np.ndarray]) -> None:
    """Write encoded content and the arrays that it refers to."""
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, "content": content}
    with (
        atomic(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def damaged(path: Any, cause: object) -> StorageError:
    """Describe a file that cannot be made sense of."""
    return StorageError(
        f"{str(path)!r} is truncated or damaged, or is not a saved gelresid result ({cause}). "
        "Copy it again, or fit and save anew."
    )


def read_archive(path: str | os.PathLike[str]) -> tuple[Any, list[np.ndarray]]:
    """Read the encoded content and its arrays."""
    try:
        raw = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise StorageError(
            f"Cannot open {str(path)!r}: {error.strerror}. Check the path."
        ) from error
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] != FORMAT:
                raise ValueError("its manifest is of another kind")
            if manifest["version"] > VERSION:
                raise StorageError(
                    f"{str(path)!r} has format version {manifest['version']}, newer than the "
                    f"{VERSION} that gelresid {__version__} reads. Upgrade gelresid."
                )
            count = sum(name.startswith("arrays/") for name in archive.namelist())
            members = (io.BytesIO(archive.read(f"arrays/{number}.npy")) for number in range(count))
            return manifest["content"], [np.load(member, allow_pickle=False) for member in members]
    except StorageError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from error

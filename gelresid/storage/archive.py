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

from gelresid.data.table import RELEASE
from gelresid.exceptions import StorageError
from gelresid.storage.npy import read_array
from gelresid.version import __version__

FORMAT = "gelresid-result"
VERSION = RELEASE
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
        raise unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def unwritable(path: object, error: OSError) -> StorageError:
    """Describe a failure to write."""
    return StorageError(
        f"Cannot write {str(path)!r}: {error.strerror or error}. Check that its folder exists "
        "and has room; any earlier file there is unchanged."
    )


def pack(content: Any, arrays: Sequence[np.ndarray]) -> bytes:
    """Give the file that holds encoded content and the arrays that it refers to."""
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, "content": content}
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return stream.getvalue()


def damaged(path: Any, cause: object) -> StorageError:
    """Describe a file that cannot be made sense of."""
    return StorageError(
        f"{str(path)!r} is truncated or damaged, or is not a saved gelresid result ({cause}). "
        "Copy it again, or fit and save anew."
    )


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a whole file."""
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise StorageError(
            f"Cannot open {str(path)!r}: {error.strerror}. Check the path."
        ) from error


def unpack(raw: bytes, path: object) -> tuple[int, Any, list[np.ndarray]]:
    """Give a file's format version, its encoded content and its arrays."""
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
            arrays = [read_array(archive.read(f"arrays/{number}.npy")) for number in range(count)]
            return manifest["version"], manifest["content"], arrays
    except StorageError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from error

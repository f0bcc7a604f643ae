"""Compressed files and archives: gzip, bzip2, xz, Zstandard, zip and tar."""

import gzip
import io
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from msestimate.core.errors import DataError
from msestimate.core.size_limits import check_limit
from msestimate.observations.files.formats.library_errors import reading_errors
from msestimate.observations.files.reading_options import choose_part

CHUNK = 2**22
TOO_LARGE = "Keep only the rows and columns that you need, or read it yourself and pass a DataFrame."
_BUFFERED = 2**26  # bytes held while the size is still unknown
_DEEPEST = 3


def unpack(path: Path, member: str | None) -> tuple[bytes, str, list[str]]:
    """The content, the name of the innermost file, and notes."""
    try:
        if path.is_char_device():
            raise DataError(f"{path} is a device, not a file. Check the path.")
        raw = path.read_bytes()
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    name, notes = path.name, []
    for _ in range(_DEEPEST + 1):
        with reading_errors(str(path), "a compressed file or a workbook"):
            if opener := _decompressor(raw):
                raw, name = _decompressed(opener), PurePosixPath(name).stem
            elif archive := _members(raw):
                files = [name for name in archive if not _is_hidden(name)]
                name = choose_part(str(path), files, member, "member", "file")
                raw = _decompressed(archive[name])
                notes.append(f"Read {name!r} from the archive.")
            else:
                return raw, name, notes
    raise DataError(f"{path} is packed more than {_DEEPEST} times over. Unpack it first.")


def _decompressor(raw: bytes) -> Callable[[], Any] | None:
    if raw.startswith(b"\x1f\x8b"):
        return lambda: gzip.open(io.BytesIO(raw))
    if raw.startswith(b"BZh") and raw[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        import bz2  # some builds of Python lack this module, and lzma

        return lambda: bz2.open(io.BytesIO(raw))
    if raw.startswith(b"\xfd7zXZ\0"):
        import lzma

        return lambda: lzma.open(io.BytesIO(raw))
    if raw.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return lambda: pyarrow.CompressedInputStream(pyarrow.BufferReader(raw), "zstd")
    return None


def _members(raw: bytes) -> dict[str, Callable[[], Any]]:
    """A way to open each file of an archive. A workbook is a zip archive too, but stays whole."""
    if raw.startswith(b"PK\x03\x04"):
        zipped = zipfile.ZipFile(io.BytesIO(raw))
        if {"[Content_Types].xml", "mimetype"} & set(zipped.namelist()):
            return {}
        entries = {entry.filename: entry.file_size for entry in zipped.infolist() if not entry.is_dir()}
        return {name: _within_limit(zipped.open, name, size) for name, size in entries.items()}
    if raw[257:263] in (b"ustar\0", b"ustar ") and b"\0" in raw[:257]:
        tarred = tarfile.TarFile(fileobj=io.BytesIO(raw))
        return {e.name: _within_limit(tarred.extractfile, e.name, e.size) for e in tarred if e.isfile()}
    return {}


def _within_limit(opener: Callable[[str], Any], name: str, size: int) -> Callable[[], Any]:
    def opened() -> Any:
        check_limit("expanded_bytes", size, TOO_LARGE)
        return opener(name)

    return opened


def _is_hidden(name: str) -> bool:
    return name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith(".")


def _decompressed(opener: Callable[[], Any]) -> bytes:
    """A stream's content. A large one is measured first, since its header may understate its size."""
    chunks, size = [], 0
    with opener() as stream:
        while chunk := stream.read(CHUNK):
            size += len(chunk)
            check_limit("expanded_bytes", size, TOO_LARGE)
            if size <= _BUFFERED:
                chunks.append(chunk)
    if size <= _BUFFERED:
        return b"".join(chunks)
    chunks.clear()
    with opener() as stream:
        return bytes(stream.read(size))

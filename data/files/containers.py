"""Unpack a compressed file, within a limit, and tell from its first bytes what it holds."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import PurePosixPath
from typing import Any
from zipfile import BadZipFile, ZipFile

from latentzoo.data.files.source import Source

MOST_BYTES = 2**31
MOST_EXPANSION = 200  # times its own size, for a file that expands beyond _SMALL_BYTES
_SMALL_BYTES = 2**28
_CHUNK_BYTES = 2**22
_MOST_LAYERS = 3
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
# zipfile raises a RuntimeError for a password or a rare method of compression.
_FAILURES = (EOFError, OSError, ValueError, RuntimeError, BadZipFile, zlib.error, lzma.LZMAError)
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_SIGNATURES = {
    rb"PK\x03\x04": ".xlsx",
    rb"\xd0\xcf\x11\xe0": ".xls",
    rb"PAR1\x15": ".parquet",
    rb"ARROW1\0\0": ".feather",
    rb"\$FL[23]@": ".sav",
    rb"<stata_dta>": ".dta",
    rb"\0{12}\xc2\xea\x81\x60": ".sas7bdat",
    rb"HEADER RECORD\*{7}LIB": ".xpt",
    rb"RD[XA][23]\r?\n[XA]\r?\n": ".rda",
    rb"X\n\0\0\0[\x02\x03]": ".rds",
}
_MARKUP = re.compile(rb"(?i)\s*<(!doctype html|!--|\?xml|(html|head|meta|body|table|style|div)\b)")
_DOCUMENT = re.compile(r"(?i)\.(pdf|docx?|md|png|jpe?g)$|(^|/)(readme|licen[cs]e)[^/]*$")
_UNSUPPORTED = {
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"%PDF-": "a PDF document",
}


def unpack(source: Source) -> None:
    """Decompress into `source.unpacked`, and set `source.suffix` to match the real format."""
    name = PurePosixPath(source.path.name)
    if not source.path.is_file():  # a pipe can be read only once
        source.unpacked = source.path.read_bytes()
    if source.options.member is not None and not source.read(4).startswith(_ZIP):
        source.note("member= has no effect on a file of this kind", "It is for zip archives.")
    for _ in range(_MOST_LAYERS):
        start = source.read(16)
        opener = next((stream for key, stream in _STREAMS.items() if re.match(key, start)), None)
        if opener is not None:
            if name.suffix.lower() in (".gz", ".bz2", ".xz"):
                name = PurePosixPath(name.stem)
        elif start.startswith(_ZIP) and (member := _member(source)):
            name, opener = PurePosixPath(member), partial(_open_member, member)
        else:
            break
        source.unpacked = _expanded(source, opener)
    source.suffix = _true_suffix(source, name.suffix.lower())


def _true_suffix(source: Source, given: str) -> str:
    start = source.read(1024)
    for signature, suffix in _SIGNATURES.items():
        if re.match(signature, start):
            return given if suffix == ".xlsx" and given in (".xlsm", ".xlsb", ".ods") else suffix
    for signature, what in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"{source} is {what}. Save the table in it as CSV.")
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"{source} is a tar archive. Unpack it, and read the table in it.")
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    if _MARKUP.match(text):
        return ".html"
    return ".txt" if given == ".xls" else given  # many programs give that name to text


def _member(source: Source) -> str | None:
    """Return the file to read from a zip archive, or None if the archive is a workbook."""
    with _unpacking(source, ".zip or .xlsx"), ZipFile(BytesIO(source.read())) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    if "[Content_Types].xml" in sizes or {"mimetype", "content.xml"} <= set(sizes):
        _check_expansion(source, sum(sizes.values()))
        return None
    names = [name for name in sizes if not re.search(r"(^|/)(__MACOSX/|\.[^./]|$)", name)]
    tables = [name for name in names if not _DOCUMENT.search(name)]
    member = source.choose("member", "file", names, tables)
    _check_expansion(source, sizes[member])
    return member


def _open_member(member: str, archive: BytesIO) -> Any:
    return ZipFile(archive).open(member)


def _expanded(source: Source, opener: Callable[..., Any]) -> bytes:
    """Decompress the file. Large content is first measured, so refusing it costs little memory."""
    kept, size = BytesIO(), 0
    for chunk in _chunks(source, opener):
        _check_expansion(source, size := size + len(chunk))
        if size <= _SMALL_BYTES:
            kept.write(chunk)
    if size > _SMALL_BYTES:
        kept = BytesIO()
        kept.writelines(_chunks(source, opener))
    return kept.getvalue()


def _chunks(source: Source, opener: Callable[..., Any]) -> Iterator[bytes]:
    with _unpacking(source, "compressed"), opener(BytesIO(source.read())) as file:
        yield from iter(partial(file.read, _CHUNK_BYTES), b"")


def _check_expansion(source: Source, size: int) -> None:
    most = min(MOST_BYTES, max(_SMALL_BYTES, MOST_EXPANSION * source.path.stat().st_size))
    if size > most:
        raise ValueError(
            f"{source} expands to more than {most / 2**20:,.0f} MB, the limit for a compressed "
            "file of its size. If it is the table that you mean, unpack it or save it as CSV."
        )


@contextmanager
def _unpacking(source: Source, kind: str) -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        raise ValueError(
            f"{source} is damaged, cut short, or not a {kind} file that can be opened: {error}"
        ) from error

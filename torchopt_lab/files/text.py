"""From a path to text: compression, byte-order marks and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from torchopt_lab.core.errors import InputError

MAX_BYTES = 2 * 10**9

COMPRESSORS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {rb"\x1f\x8b": ".gz", rb"BZh[1-9]1AY": ".bz2", rb"\xfd7zXZ\x00": ".xz"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: str | Path) -> bytes:
    """The file's content, unpacked. The format is told from the content, since extensions lie."""
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise _too_large(path)
        with open(path, "rb") as file:
            content = _read_all(file, path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the file.") from error
    try:
        return _unpacked(content, path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is a damaged archive ({error}). Download or pack it again.") from error


def _unpacked(content: bytes, path: str | Path) -> bytes:
    for signature, suffix in _SIGNATURES.items():
        if re.match(signature, content):
            return _read_all(COMPRESSORS[suffix].open(io.BytesIO(content)), path)
    if not content.startswith(b"PK\x03\x04"):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise _too_large(path)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return content
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} files ({', '.join(names[:5])}). Unpack it and name one of them.")
    return _read_all(archive.open(names[0]), path)


def _read_all(file: IO[bytes], path: str | Path) -> bytes:
    content = io.BytesIO()
    while piece := file.read(2**24):
        content.write(piece)
        if content.tell() > MAX_BYTES:
            raise _too_large(path)
    return content.getvalue()


def _too_large(path: str | Path) -> InputError:
    return InputError(f"{path} holds more than {MAX_BYTES / 1e9:g} GB, the limit. Split it, or use the Python API.")


def decode(content: bytes, path: str | Path, encoding: str | None = None) -> tuple[str, str]:
    """The text, and its encoding. What the file marks comes first, then `encoding`, then UTF-8."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(content) or "utf-8"
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"--encoding {chosen} is not a known encoding. Examples: cp1252, cp1251, gbk.") from None
    except UnicodeError as error:
        if not marked and not encoding and _looks_western(content):
            return content.decode("cp1252"), "cp1252"
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line} is not {chosen} text. Name its encoding with --encoding (such as cp1252, cp1251, "
            "gbk or shift_jis), or save it as UTF-8."
        ) from None
    if "\0" in text:
        if text.count("\0", 0, 4096) > min(len(text), 4096) // 8:
            raise InputError(f"{path} is not a text file. Save it as CSV, Excel (.xlsx) or Parquet.")
        text = text.replace("\0", "")
    return text, chosen


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """For formats that are not tables."""
    return decode(read_bytes(path), path, encoding)[0]


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd, half = content[0:400:2].count(0), content[1:400:2].count(0), min(len(content), 400) // 4
    if odd > half and not even:
        return "utf-16-le"
    return "utf-16-be" if even > half and not odd else None


def _looks_western(content: bytes) -> bool:
    """Western text has its accents scattered among plain letters; other scripts, and UTF-8, have runs of high bytes."""
    if re.search(rb"[\x00\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", content):
        return False
    # Two small letters inside a word, as in Größe, are no sign of another script.
    paired = len(re.findall(rb"[\x80-\xff]{2}", re.sub(rb"(?<=[A-Za-z])[\xdf-\xff]{2}(?=[a-z])", b"", content)))
    return 4 * paired <= len(re.findall(rb"[\x80-\xff]", content))

"""From a path to text: compression, byte-order marks and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, Literal

from torchopt_lab.core.errors import InputError

MAX_BYTES = 2 * 10**9

COMPRESSORS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {rb"\x1f\x8b": ".gz", rb"BZh[1-9]1AY": ".bz2", rb"\xfd7zXZ\x00": ".xz"}
_ZIP = b"PK\x03\x04"
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV, without a password",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. Export a table as CSV, or a SeDuMi problem in the SDPA sparse format",
    rb"\x93NUMPY": "a NumPy array. Save it as CSV or Parquet, or use the Python API",
    rb"ARROW1\0": "a Feather file. Save it as Parquet or CSV",
    rb"%PDF-\d": "a PDF. Export its table as CSV",
    rb"(?i)\s{0,99}<(!doctype html|html|\?xml)": "a web page or XML. Download the data itself, or export it as CSV",
    rb'[\s\[]{0,99}\{\s{0,99}"[^"\n]{1,99}" ?:': "JSON. Convert it to CSV",
}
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
        status = Path(path).stat()
        if status.st_size > MAX_BYTES:
            raise _too_large(path)
        content = _read_pipe(path, status.st_ino) if stat.S_ISFIFO(status.st_mode) else _read_file(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the file.") from error
    try:
        return _unpacked(content, path)
    except InputError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is a damaged archive ({error}). Download or pack it again.") from error


def _read_file(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        # A device or a pipe has no size to have been checked.
        return file.read() if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else _read_all(file, path)


@lru_cache(2)
def _read_pipe(path: str | Path, inode: int) -> bytes:
    """A pipe gives its content once, but telling some formats apart takes a second look."""
    return _read_file(path)


def binary_format(content: bytes) -> Literal["parquet", "workbook"] | None:
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content):
        return "parquet"
    return "workbook" if content.startswith(_ZIP) else None


def _unpacked(content: bytes, path: str | Path) -> bytes:
    for signature, suffix in _SIGNATURES.items():
        if re.match(signature, content):
            return _read_all(COMPRESSORS[suffix].open(io.BytesIO(content)), path)
    if not content.startswith(_ZIP):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise _too_large(path)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return content
    if any(name.endswith("/data.pkl") for name in names):
        raise InputError(f"{path} is a saved model or tensor, where data belongs. Check the order of the arguments.")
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
    for signature, what in _UNREAD.items():
        if re.match(signature, content):
            raise InputError(f"{path} is {what}.")
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(content) or "utf-8"
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"--encoding {chosen} is not a known encoding. Examples: cp1252, cp1251, gbk.") from None
    except UnicodeError as error:
        if not marked and not encoding and _looks_western(content):
            return _unfenced(content.decode("cp1252")), "cp1252"
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line} is not {chosen} text. Name its encoding with --encoding (such as cp1252, cp1251, "
            "gbk or shift_jis), or save it as UTF-8."
        ) from None
    if "\0" in text:
        if text.count("\0", 0, 4096) > min(len(text), 4096) // 8:
            raise InputError(f"{path} is not a text file. Save it as CSV, Excel (.xlsx) or Parquet.")
        text = text.replace("\0", "")
    return _unfenced(text), chosen


def _unfenced(text: str) -> str:
    """Without the fence of a Markdown code block. Its lines are blanked, so that line numbers stay true."""
    return re.sub(r"(?m)^```\w*[ \t]*(?=\r|$)", "", text) if text[:100].lstrip().startswith("```") else text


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

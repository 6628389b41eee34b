"""Detect the character encoding of a text file."""

import codecs
import re
from typing import IO

from .._errors import InputError
from .._log import log
from .._option_names import flag

CHUNK_BYTES = 1 << 16
_CONTEXT_BYTES = 1024  # the number of bytes sampled before the first byte that is not UTF-8
# Unrestricted, charset-normalizer misclassifies many short Western European files.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_MAX_CHAOS = 0.5  # charset-normalizer's default of 0.2 rejects tables with much punctuation
# The UTF-8 of a byte order mark, and of the accented letters and punctuation of Windows-1252.
_WESTERN_UTF8_PATTERN = re.compile(rb"\xef\xbb\xbf|\xc3[\x80-\xbf]|\xe2\x80[\x93-\xa6]")


def detect_encoding(stream: IO[bytes], file_name: str, specified_encoding: str | None) -> str:
    """Return `specified_encoding`, or else detect UTF-8, UTF-16, UTF-32 or Windows-1252.

    Valid UTF-8 is not passed to charset-normalizer, which ranks Windows-1252 above it for some
    tables, such as tables that contain "≤5".
    """
    if specified_encoding:
        return _validate_encoding(specified_encoding)
    stream.seek(0)
    first_line = stream.readline(CHUNK_BYTES)
    if b"\0" in first_line:
        candidate_encodings, offset = _WIDE_ENCODINGS, 0
    elif (invalid_offset := _find_invalid_utf8_offset(stream)) is not None:
        _reject_mixed_encodings(stream, file_name, invalid_offset)
        candidate_encodings, offset = ["cp1252"], max(invalid_offset - _CONTEXT_BYTES, 0)
    else:
        return "utf-8-sig" if first_line.startswith(codecs.BOM_UTF8) else "utf-8"

    import charset_normalizer

    stream.seek(offset)
    match = charset_normalizer.from_bytes(
        stream.read(CHUNK_BYTES), cp_isolation=candidate_encodings, threshold=_MAX_CHAOS
    ).best()
    if match is None:
        raise InputError(
            f"{file_name} is not text in UTF-8, UTF-16 or Windows-1252. Give its encoding with "
            f"{flag.encoding}, or save it as UTF-8 CSV, xlsx or Parquet.",
            code="unknown-text-encoding",
        )
    if example_match := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", str(match)):
        (log.warning if match.encoding == "cp1252" else log.info)(
            f"{file_name} is not UTF-8, and was read as {match.encoding}. If "
            f"{example_match[0]!r} looks wrong, give its encoding with {flag.encoding}."
        )
    return match.encoding


def _validate_encoding(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(
            f"{flag.encoding(encoding)} is unknown. Examples: utf-8, cp1252, cp1250, utf-16.",
            code="invalid-encoding-name",
        ) from None
    return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding


def _find_invalid_utf8_offset(stream: IO[bytes]) -> int | None:
    """Return the offset of the first byte that is not valid UTF-8."""
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk := stream.read(CHUNK_BYTES):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return stream.tell() - len(error.object) + error.start
    return None


def _reject_mixed_encodings(stream: IO[bytes], file_name: str, invalid_offset: int) -> None:
    """Raise InputError if part of the file is UTF-8: one label could decode as two areas."""
    stream.seek(0)
    chunks = iter(lambda: stream.read(CHUNK_BYTES), b"")
    if any(_WESTERN_UTF8_PATTERN.search(chunk) for chunk in chunks if not chunk.isascii()):
        stream.seek(0)
        line_number = stream.read(invalid_offset).count(b"\n") + 1
        raise InputError(
            f"{file_name}, line {line_number}: a byte is not UTF-8, although other parts of the "
            "file are. Retype the accented letters on that line, or specify the encoding with "
            f"{flag.encoding}.",
            code="mixed-encodings",
        )

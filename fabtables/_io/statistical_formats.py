"""Read Stata, SPSS, SAS and R files. The libraries are in the `formats` extra."""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

from .._errors import InputError, import_optional_module
from .._log import log
from .._option_names import flag
from .data_frames import to_arrow_array
from .file_contents import CodedColumn, FileContents, build_labelled_contents
from .options import ReadOptions

_SIGNATURE_BY_FORMAT = {  # patterns for the first bytes of a file
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
    "rda": rb"RD[XA][23]\r?\n",
}


def detect_statistical_format(signature_bytes: bytes) -> str | None:
    return next(
        (
            file_format
            for file_format, signature in _SIGNATURE_BY_FORMAT.items()
            if re.match(signature, signature_bytes)
        ),
        None,
    )


def read_statistical_file(
    stream: IO[bytes], file_name: str, file_format: str, read_options: ReadOptions
) -> FileContents:
    """Read a Stata, SPSS, SAS or R file.

    The file's declared missing codes become nulls, and its value labels are kept.
    """
    is_r_format = file_format in ("rds", "rda")
    library = import_optional_module(
        "rdata" if is_r_format else "pyreadstat", f"reading {file_name}"
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # the warnings concern unused metadata
            if is_r_format:
                from .r_tables import read_r_columns  # loads rdata

                return build_labelled_contents(
                    read_r_columns(stream.read(), file_name, file_format, read_options)
                )
            return build_labelled_contents(
                _read_readstat_columns(library, stream, file_name, file_format, read_options)
            )
    except InputError:
        raise
    except Exception as error:  # each library raises its own types for a corrupt file
        raise InputError(
            f"{file_name} is not a readable {file_format} file ({error}). Save it again.",
            code="unreadable-file",
        ) from None


def _read_readstat_columns(
    readstat: Any, stream: IO[bytes], file_name: str, file_format: str, read_options: ReadOptions
) -> list[CodedColumn]:
    read_function = getattr(readstat, f"read_{file_format}")
    cells_by_column, file_metadata = _read_file_with_fallbacks(
        read_function, stream, file_name, read_options.encoding
    )
    labels_by_column = file_metadata.variable_value_labels
    if file_format == "sas7bdat":
        labels_by_column = _read_catalogue_labels(
            readstat, file_name, file_metadata.variable_to_label, read_options.encoding
        )
    return [
        CodedColumn(header, to_arrow_array(cells_by_column[header]), labels_by_column.get(header))
        for header in cells_by_column
    ]


def _read_file_with_fallbacks(
    read_function: Callable[..., Any], stream: IO[bytes], file_name: str, encoding: str | None
) -> tuple[dict[str, list[Any]], Any]:
    """Read a file, retrying after an out-of-range date or an undecodable byte in any column."""

    def read_file(**options: Any) -> Any:
        stream.seek(0)
        try:
            return read_function(stream, output_format="dict", **options)
        except OverflowError:
            stream.seek(0)
            result = read_function(
                stream, output_format="dict", disable_datetime_conversion=True, **options
            )
            log.warning(f"{file_name} has an out-of-range date, so its dates are read as numbers.")
            return result

    try:
        return read_file(encoding=encoding)
    except Exception as error:
        is_encoding_error = isinstance(error, UnicodeError) or "encoding" in str(error)
        if encoding or not is_encoding_error:
            raise
    result = read_file(encoding="latin1")
    log.warning(
        f"{file_name} has text that is not in its declared encoding, and was read as Latin-1. If "
        f"its names are decoded incorrectly, specify {flag.encoding}."
    )
    return result


def _read_catalogue_labels(
    readstat: Any, file_name: str, format_by_column: Mapping[str, str], encoding: str | None
) -> dict[str, Mapping[Any, str]]:
    """Return a SAS file's value labels, from the .sas7bcat catalogue with the same stem."""
    catalogue_path = Path(file_name).with_suffix(".sas7bcat")
    if not catalogue_path.is_file():
        return {}
    _, file_metadata = readstat.read_sas7bcat(
        str(catalogue_path), output_format="dict", encoding=encoding
    )
    return {
        header: file_metadata.value_labels.get(sas_format, {})
        for header, sas_format in format_by_column.items()
    }

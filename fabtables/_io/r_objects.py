"""Serialized R objects, as parsed by rdata.

rdata's conversion to pandas is not used: one column of an unusual class makes it fail for the whole
table, and it misreads bit64's 64-bit integers as tiny doubles.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType

from .._log import log
from .._option_names import flag


class RValue:
    """One R object, with its attributes by name."""

    def __init__(self, parsed_object: RObject, decoder: RStringDecoder) -> None:
        self._parsed_object, self._decoder = (
            parsed_object.referenced_object or parsed_object,
            decoder,
        )
        self.type = self._parsed_object.info.type
        self.attributes = dict(iter_pairlist(self._parsed_object.attributes, decoder))

    @property
    def classes(self) -> list[str]:
        return self.get_attribute("class") or []

    def get_attribute(self, name: str) -> Any:
        """Return the elements of the attribute `name` as a list, or None if it is absent."""
        return self.attributes[name].get_elements() if name in self.attributes else None

    def get_numeric_values(self) -> np.ndarray:
        """Return the values of a logical, integer or double vector. An integer's NA is masked."""
        return self._parsed_object.value

    def get_elements(self) -> list[Any]:
        """Return Python values for a vector, `RValue`s for a list, and [] for any other object."""
        if self.type == RObjectType.STR:
            return [self._decoder.decode(string) for string in self._parsed_object.value]
        if self.type == RObjectType.VEC:
            return [RValue(item, self._decoder) for item in self._parsed_object.value]
        if isinstance(self._parsed_object.value, np.ndarray):
            return self._parsed_object.value.tolist()
        return []


class RStringDecoder:
    """Decodes R strings, which are flagged as UTF-8 or Latin-1 or are in the native encoding."""

    def __init__(self, file_name: str, default_encoding: str) -> None:
        self._file_name, self._default_encoding = file_name, default_encoding
        self._has_warned = False

    def decode(self, string: RObject) -> str | None:
        if string.value is None:
            return None
        encoding = self._default_encoding
        if string.info.gp & CharFlags.UTF8:
            encoding = "utf-8"
        elif string.info.gp & CharFlags.LATIN1:
            encoding = "cp1252"  # R also decodes Latin-1 as Windows-1252
        try:
            return string.value.decode(encoding)
        except UnicodeError, LookupError:
            text = string.value.decode("cp1252", "replace")
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                f"{self._file_name} has text that is not {encoding}, and was read as "
                f"Windows-1252. If {text[:40]!r} looks wrong, specify its code page with "
                f"{flag.encoding}."
            )
        return text


def read_r_objects(
    data: bytes, file_name: str, file_format: str, encoding: str | None
) -> dict[str, RValue]:
    """Return the objects of an .rda file by their names, or an .rds file's object under ""."""
    parsed_data = _parse_data(data, file_format)
    declared_encoding = parsed_data.extra.encoding
    if declared_encoding in (None, "ANSI_X3.4-1968", "US-ASCII"):  # R had no locale set
        declared_encoding = "utf-8"
    decoder = RStringDecoder(file_name, encoding or str(declared_encoding))
    if file_format == "rds":
        return {"": RValue(parsed_data.object, decoder)}
    return dict(iter_pairlist(parsed_data.object, decoder))


def iter_pairlist(
    pairlist: RObject | None, decoder: RStringDecoder
) -> Iterator[tuple[str, RValue]]:
    """Iterate over an R pairlist. Only vectors are yielded: other objects may have cycles."""
    while pairlist is not None and pairlist.tag is not None:
        symbol = pairlist.tag.referenced_object or pairlist.tag
        item, pairlist = pairlist.value
        if isinstance(item.value, list | np.ndarray):
            yield str(decoder.decode(symbol.value)), RValue(item, decoder)


def _parse_data(data: bytes, file_format: str) -> parser.RData:
    altrep_constructors = {
        **parser.DEFAULT_ALTREP_MAP,
        b"deferred_string": _expand_deferred_strings,
    }
    try:
        return parser.parse_data(
            data, extension=f".{file_format}", altrep_constructor_dict=altrep_constructors
        )
    except NotImplementedError as error:
        if "RAW" not in str(error):
            raise
        return _parse_data_with_raw_vectors(data, altrep_constructors)


def _expand_deferred_strings(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """Expand the deferred strings that R's as.character creates from numbers.

    rdata's own expansion does not handle NA.
    """
    numeric_vector, remaining_state = state.value
    float_values: np.ndarray = np.ma.filled(np.ma.asarray(numeric_vector.value, float), np.nan)
    is_missing = np.isnan(float_values)
    filled_vector = dataclasses.replace(numeric_vector, value=np.where(is_missing, 0, float_values))
    expand_strings = parser.DEFAULT_ALTREP_MAP[b"deferred_string"]
    info, strings = expand_strings(
        dataclasses.replace(state, value=(filled_vector, remaining_state))
    )
    for row_index in np.flatnonzero(is_missing):
        strings[row_index].value = None
    return info, strings


def _parse_data_with_raw_vectors(data: bytes, altrep_constructors: Any) -> parser.RData:
    """Parse a file that contains a raw vector.

    rdata raises on a raw vector, such as a database blob. Skipping it needs a private rdata class,
    so this parser is used only for such a file.
    """
    from rdata.parser._xdr import ParserXDR

    attributes_bit = 1 << 9

    class SkippingParser(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> RObject:
            start = self.file.tell()
            flags = int.from_bytes(self.file.read(4))
            if info_int is not None or flags & 0xFF != RObjectType.RAW.value:
                self.file.seek(start)
                return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
            self.parse_string(self.parse_int())
            if flags & attributes_bit:
                self.parse_R_object(reference_list, bytecode_rep_list)
            return RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)

    if data.startswith(b"RD"):
        data = data.partition(b"\n")[2]
    body = memoryview(data.removeprefix(b"X\n"))
    return SkippingParser(
        body, expand_altrep=True, altrep_constructor_dict=altrep_constructors
    ).parse_all()

"""Normalize labels, so that equivalent spellings compare equal."""

import re
import unicodedata

MISSING_VALUE_PATTERN = (  # placeholders that agencies and questionnaires use for a missing number
    r"\*+|\([xsd]\)|:|suppressed|unreliable|missing|unknown|refused|no answer|"
    r"\[[cxz]\]|\[?redacted\]?|"  # British statistics: confidential, unavailable, inapplicable
    r"not (applicable|available|known|stated|asked)|don.?t know.*"
)
_TIMESTAMP_PATTERN = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)[ T](?P<time>\d\d:\d\d:\d\d)(\.0+)?(Z|\+00:00)?"
)
_ZONED_MIDNIGHT_PATTERN = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00:00(\.0+)?[-+]\d\d(:?\d\d)?")


def normalize_label(label: str) -> str:
    """Return the normalized form of `label`.

    Case and whitespace are ignored; 7, 7.0 and 007 are equal; and a date equals its midnight
    timestamp.
    """
    if not label.isascii():
        label = normalize_digits_and_width(unicodedata.normalize("NFC", label))
    label = " ".join(label.split())
    if label[:1].isalpha():  # neither a number nor a timestamp
        return label.casefold()
    if ":" in label and (timestamp_match := _TIMESTAMP_PATTERN.fullmatch(label)):
        time = timestamp_match["time"].removesuffix("00:00:00")
        return f"{timestamp_match['date']} {time}".strip()
    if ":" in label and (midnight_match := _ZONED_MIDNIGHT_PATTERN.fullmatch(label)):
        return midnight_match[1]
    if integer_match := re.fullmatch(r"(-?)0*(\d+)(\.0*)?", label):
        return integer_match[1] + integer_match[2]
    if re.fullmatch(r"\d(\.\d+)?e\+\d\d", label):  # as R writes 100000
        return f"{float(label):.0f}"
    return label.casefold()


def normalize_digits_and_width(text: str) -> str:
    """Convert full-width characters and non-ASCII decimal digits to ASCII.

    NFKC normalization would also convert a footnote's ¹ to a digit.
    """
    return "".join(map(_to_ascii_character, text))


def _to_ascii_character(character: str) -> str:
    if "！" <= character <= "～":
        return chr(ord(character) - ord("！") + ord("!"))
    return str(unicodedata.decimal(character, character))

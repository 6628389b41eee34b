"""Map the code page name in a shapefile's .cpg file to a Python codec."""

import re

# Windows code page numbers whose Python codec is not named "cp" followed by the number.
_CODEC_BY_NUMBER = {
    "10000": "mac_roman",
    "20127": "ascii",
    "20866": "koi8_r",
    "21866": "koi8_u",
    "20932": "euc_jp",
    "51932": "euc_jp",
    "20936": "gb2312",
    "54936": "gb18030",
    "51949": "euc_kr",
}
_ISO_8859_BASE = 28590  # Windows numbers ISO 8859-n as 28590 + n


def get_codec_name(code_page: str) -> str | None:
    """Return the Python codec name for `code_page`, or None if it is unknown.

    "OEM" or "ANSI" without a number depends on the writer's locale, so it is unknown.
    """
    name = code_page.upper()
    if "UTF" in name or name.endswith("65001"):
        return "utf-8"
    if iso_match := re.fullmatch(r"(?:ISO)?[ _-]?8859[ _-]?(\d+)", name):
        name = f"iso8859_{iso_match[1]}"
    elif number_match := re.fullmatch(
        r"(?:ANSI|OEM|CP|WINDOWS|WIN|IBM|MS)?[ _-]*0*(\d{3,5})", name
    ):
        is_iso = 0 < int(number_match[1]) - _ISO_8859_BASE <= 16
        default_codec = (
            f"iso8859_{int(number_match[1]) - _ISO_8859_BASE}" if is_iso else f"cp{number_match[1]}"
        )
        name = _CODEC_BY_NUMBER.get(number_match[1], default_codec)
    elif re.fullmatch("S(HIFT)?[ _-]?JIS", name):  # the Windows variant, which has more characters
        name = "cp932"
    elif name in ("OEM", "ANSI"):  # on Windows, Python would use the local code page
        return None
    try:
        return name if b"a".decode(name, "replace") == "a" else None
    except LookupError, ValueError:
        return None

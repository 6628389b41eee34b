"""The noun that replaces "area" in reports and plots."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .._errors import InputError
from .._option_names import flag


class Noun(NamedTuple):
    one: str
    many: str

    @classmethod
    def from_option(cls, value: str | Sequence[str]) -> Noun:
        """Parse a singular ("hospital"), or a singular and its plural ("county,counties")."""
        forms = value.split(",") if isinstance(value, str) else value
        words = [str(form).strip() for form in forms] if isinstance(forms, Sequence) else []
        if len(words) not in (1, 2) or not all(words):
            raise InputError(
                f"{flag.noun} must be a word, as in hospital, or a word and its plural, as in "
                f"county,counties; got {value!r}",
                code="invalid-option-value",
            )
        return cls(words[0], words[1] if len(words) == 2 else _pluralize(words[0]))

    def substitute(self, text: str) -> str:
        """Replace "area" and "areas" in `text` with the noun.

        `text` must not contain user data, which may include that word, nor "an area", whose article
        is not adjusted.
        """

        def get_replacement(match: re.Match[str]) -> str:
            word = self.many if match[0].endswith("s") else self.one
            return word[0].upper() + word[1:] if match[0][0] == "A" else word

        return re.sub(r"\b[Aa]reas?\b", get_replacement, text)


AREA_NOUN = Noun("area", "areas")


def _pluralize(word: str) -> str:
    if re.search("[^aeiou]y$", word):
        return f"{word[:-1]}ies"
    return f"{word}es" if word.endswith(("s", "x", "ch", "sh")) else f"{word}s"

"""Read a text file by lines, with line numbers and a limit on line length."""

import io
from collections.abc import Iterator
from typing import IO

from .._errors import InputError
from .options import MAX_LINE_LENGTH


class LineReader:
    def __init__(self, text: IO[str], name: str) -> None:
        self.name = name
        self.line_number = 0  # the number of the last line returned
        self.character_count = 0  # excludes the text returned by `read_block`
        self._text, self._pushback_buffer = text, io.StringIO()

    def __iter__(self) -> Iterator[str]:
        while line := self._pushback_buffer.readline() or self._text.readline(MAX_LINE_LENGTH + 1):
            self.line_number += 1
            self.character_count += len(line)
            if len(line) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self.name}, line {self.line_number}: longer than the limit of "
                    f"{MAX_LINE_LENGTH:,} characters. Save the table with one row per line.",
                    code="line-too-long",
                )
            yield line

    def read_block(self, character_count: int) -> str:
        """Read `character_count` characters and the remainder of the last line.

        The caller must add the lines to `line_number`, or call `push_back`.
        """
        return self._text.read(character_count) + self._text.readline(MAX_LINE_LENGTH + 1)

    def push_back(self, block: str) -> None:
        self._pushback_buffer = io.StringIO(block, newline="")

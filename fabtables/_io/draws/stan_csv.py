"""Read CmdStan and RStan CSV files of any version, excluding the rows that are not draws."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..._errors import InputError
from ..._log import log
from ..reader import open_input
from .elements import Draws, make_variable_not_found_error, select_elements
from .numeric_csv import MalformedLineError, read_numeric_columns

_SETTING_PATTERN = re.compile(r"#\s*(\w+)\s*=\s*(.*?)(\s+\(Default\))?\s*$")


def is_stan_csv(stream: IO[bytes]) -> bool:
    head = stream.read(4096)
    stream.seek(0)
    return re.search(rb"#\s*stan_version_major\s*=", head) is not None


def make_optimizer_output_error(file_name: str) -> InputError:
    return InputError(
        f"{file_name} is optimiser output, which contains no draws. Sample the model, or use its "
        "laplace or pathfinder method.",
        code="no-draws",
    )


class StanCsvReader:
    """The constructor reads the settings and the header; `iter_lines` then yields the rows."""

    def __init__(self, stream: IO[bytes], file_name: str) -> None:
        self.stream, self.name = stream, file_name
        self.settings: dict[str, str] = {}
        self.row_count = 0
        self._adaptation_row_count: int | None = None
        header = ""
        for line in stream:
            header = line.decode("utf-8-sig", "replace")
            if header.strip() and not header.startswith("#"):
                break
            if setting_match := _SETTING_PATTERN.match(header):
                self.settings.setdefault(setting_match[1], setting_match[2])
            elif "Point Estimate Generated" in header:  # RStan writes this comment
                self.settings["method"] = "optimize"
        if not header.endswith("\n") or header.startswith("#"):
            raise InputError(
                f"{file_name} is truncated: it ends before its first draw. Rerun the chain.",
                code="truncated-chain",
            )
        self.column_names = re.split(r",(?![^\[]{0,40}\])", header.strip().replace('"', ""))
        self.method = self.settings.get(
            "method", "variational" if "log_g__" in self.column_names else "sample"
        )

    def read_draws(self, variable: str) -> Draws:
        if self.method in ("optimize", "optim"):
            raise make_optimizer_output_error(self.name)
        element_indices, column_indices = select_elements(self.column_names, variable)
        if not column_indices:
            raise make_variable_not_found_error(self.name, variable, self.column_names)
        try:
            draw_values = read_numeric_columns(
                self.iter_lines(), len(self.column_names), column_indices
            )
        except MalformedLineError as error:
            raise InputError(
                f"{self.name}, {error}. Rerun the chain, or omit it.",
                code="malformed-chain",
            ) from None
        draw_values = draw_values[self.count_leading_rows() :]
        self._check_draw_count(len(draw_values))
        return Draws(variable, element_indices, draw_values).sort_elements()

    def iter_lines(self) -> Iterator[bytes]:
        for line in self.stream:
            if line.startswith(b"# Adaptation terminated"):
                self._adaptation_row_count = self.row_count
            elif not line.startswith(b"#") and not line.isspace():
                self.row_count += 1
                yield line

    def count_leading_rows(self) -> int:
        """Return the number of leading rows that are not draws, once all lines have been read."""
        if self.method == "variational":
            return 1  # the approximation's mean
        if self.method == "generate_quantities":
            return self._count_fit_leading_rows()
        if self._adaptation_row_count is not None:
            return self._adaptation_row_count
        has_warmup = self.settings.get("save_warmup") in ("1", "true")
        if not has_warmup or self.settings.get("algorithm") == "fixed_param":
            return 0
        return self._count_thinned_draws(
            int(self.settings.get("num_warmup", self.settings.get("warmup", 0)))
        )

    def _count_fit_leading_rows(self) -> int:
        """Return the number of leading rows that were not draws in the original fit.

        Quantities may be generated for every row of a fit's file, including warm-up.
        """
        fit_path = self.settings.get("fitted_params", "").split(",")[0]
        directory = Path(self.name).parent
        for path in (
            directory / fit_path,
            Path(fit_path),
            directory / re.split(r"[/\\]", fit_path)[-1],
        ):
            if path.is_file():
                with open_input(path) as (stream, file_name):
                    fit_reader = StanCsvReader(stream, file_name)
                    fit_row_count = sum(1 for _ in fit_reader.iter_lines())
                if fit_reader.method != self.method and self.row_count in (
                    fit_row_count,
                    fit_row_count - fit_reader.count_leading_rows(),
                ):
                    return fit_reader.count_leading_rows() if self.row_count == fit_row_count else 0
        log.warning(
            f"{self.name} was generated from the fit {fit_path!r}, which is not in the same "
            "directory. If that fit saved its warm-up, those rows are read as draws: move its "
            "file to this directory."
        )
        return 0

    def _check_draw_count(self, draw_count: int) -> None:
        settings = self.settings
        if self.method == "sample" and "num_samples" in settings:
            if draw_count != (
                expected_count := self._count_thinned_draws(int(settings["num_samples"]))
            ):
                error_detail = "is truncated" if draw_count < expected_count else "is not one chain"
                raise InputError(
                    f"{self.name} {error_detail}: its settings specify {expected_count:,} draws "
                    f"after warm-up, and it has {draw_count:,}. Rerun the chain, or omit it.",
                    code="draw-count-mismatch",
                )
        elif self.method.startswith("sampl") and {"iter", "warmup"} <= settings.keys():
            # These settings identify an RStan file.
            expected_count = self._count_thinned_draws(
                int(settings["iter"]) - int(settings["warmup"])
            )
            if draw_count < expected_count:
                log.warning(
                    f"{self.name} is truncated: its settings specify {expected_count:,} draws "
                    f"after warm-up, and it has {draw_count:,}. Check that the chain completed."
                )

    def _count_thinned_draws(self, iteration_count: int) -> int:
        return math.ceil(iteration_count / int(self.settings.get("thin", 1)))

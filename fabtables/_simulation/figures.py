"""Helpers that filter a study's results, and save each figure with its data."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.figure import Figure

from .._io.writer import Destination
from .._plotting.figures import save_figure


def save_figure_with_data(
    figure: Figure, data: pa.Table, output_directory: Path, name: str
) -> None:
    save_figure(figure, output_directory / f"{name}.png")
    Destination(output_directory / f"{name}.csv").write_table(data)


def filter_rows(table: pa.Table, **expected_values: object) -> dict[str, np.ndarray]:
    """Return the columns of the rows whose values equal `expected_values`."""
    for name, value in expected_values.items():
        table = table.filter(pc.equal(table[name], value))
    return {name: table[name].to_numpy() for name in table.column_names}

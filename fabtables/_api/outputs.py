"""Conversion of an estimator's output to the table or frame that a command returns."""

import sys
from typing import Any

import pyarrow as pa

from .._inference.pipeline import EstimatorOutput, run_pipeline
from .._inference.saving import save_result
from .._io import metadata_storage
from .._io.data_frames import is_data_frame
from .._log import log


def build_table(output: EstimatorOutput) -> pa.Table:
    """Compute the intervals for `output`, log its summary, and return the table with metadata."""
    result = (
        run_pipeline(output.estimates, output.analysis_options) if output.has_intervals else None
    )
    if result and output.summarize_result:
        log.info(output.summarize_result(result))
    for line in output.summary_lines:
        log.info(line)
    return save_result(result, output)


def convert_table(table: pa.Table, *inputs: object) -> Any:
    """Convert `table` to the type of the first pandas or polars DataFrame in `inputs`, if any.

    A pandas frame keeps the metadata in `attrs`. A polars frame cannot store it.
    """
    for data in inputs:
        if is_data_frame("pandas", data):
            frame = table.to_pandas()
            if records := metadata_storage.get_schema_records(table.schema):
                frame.attrs[metadata_storage.METADATA_KEY] = records
            return frame
        if is_data_frame("polars", data):
            return sys.modules["polars"].from_arrow(table)
    return table

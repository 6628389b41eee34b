"""Loads a saved table as `report` and `plot` do."""

from fabtables._io.options import ReadOptions
from fabtables._loading.options import LoadOptions
from fabtables._loading.result_loader import load_result, read_rows
from fabtables._validation.column_options import ColumnOptions


def load_saved_result(rows, per=None, **load_options):
    column_options = ColumnOptions(per=per)
    source = read_rows(rows, column_options, ReadOptions())
    return load_result(source, column_options, LoadOptions(**load_options))

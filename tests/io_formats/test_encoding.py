"""Encoding detection decodes a file correctly, or raises an error that names --encoding."""

import pytest
from helpers import raises_error, write_input_file

from fabtables._io.encoding import CHUNK_BYTES
from fabtables._io.reader import read_source

ASCII_ROWS = "Elm,12,3\n" * (CHUNK_BYTES // 4)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("label", ["Elm", "Doña Ana", "Côte-d’Or", "São Tomé", "Växjö", "±8"])
@pytest.mark.parametrize("rows_above", ["", ASCII_ROWS], ids=["first", "last"])
def test_label_is_decoded(encoding, label, rows_above):
    source = read_source(write_input_file(f"area,n,y\n{rows_above}{label},12,3\n".encode(encoding)))
    assert source.read_column(0)[-1].as_py() == label
    assert source.schema.names == ["area", "n", "y"]


def test_code_page_byte_at_chunk_boundary():
    prefix = f"area,n,y\n{ASCII_ROWS}"[: CHUNK_BYTES - 20].rpartition("\n")[0] + "\n"
    content = f"{prefix}{'Bogoté':>{CHUNK_BYTES - len(prefix)}},12,3\n".encode("cp1252")
    assert content.index(b"\xe9") == CHUNK_BYTES - 1
    assert read_source(write_input_file(content)).read_column(0)[-1].as_py().strip() == "Bogoté"


def test_valid_utf8_is_never_read_as_a_code_page():
    source = read_source(write_input_file('place,n,y,a,b,c\n"≤5","456","0.25","*","","178"\n'))
    assert source.read_column(0).to_pylist() == ["≤5"]


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_concatenated_encodings_are_rejected(encodings):
    first_part = f"area,n,y\nDoña Ana,12,3\n{ASCII_ROWS}".encode(encodings[0])
    with raises_error("mixed-encodings", "in.csv", "UTF-8"):
        read_source(write_input_file(first_part + "Doña Ana,12,3\n".encode(encodings[1])))

"""A glossary below the table is a footer; a ragged data row is still an error."""

import pytest
from helpers import CASES, assert_cli_error, read_cli_rows, run_cli, write_input_file

GLOSSARY_CSV = (CASES / "files/footer.csv").read_text()
TOTALS_QUERY = "sql", "--read", "t=in.csv", "SELECT count(*) AS areas, sum(n) AS n FROM t"


@pytest.mark.parametrize(
    "content",
    [
        GLOSSARY_CSV,
        GLOSSARY_CSV.replace(".;\n", ".;;;;\n"),  # padded, as by a spreadsheet
        GLOSSARY_CSV.replace(";", ",").replace("October.", "October, and are provisional."),
    ],
)
def test_glossary_is_a_footer(content):
    write_input_file(content)
    assert read_cli_rows(*TOTALS_QUERY) == [{"areas": "8", "n": "1108"}]


def test_glossary_as_wide_as_the_table_is_a_footer():
    write_input_file("town,y,n\nElm,1,10\nFir,2,20\n,,\nDefinitions,,\ny,Licensed teachers.,\n")
    assert read_cli_rows(*TOTALS_QUERY) == [{"areas": "2", "n": "30"}]


@pytest.mark.slow
def test_report_excludes_glossary():
    assert "8 of 12 rows" in run_cli("report", CASES / "files/footer.csv", "-o", "out.html").stderr


@pytest.mark.parametrize(
    ("last_lines", "line_number"),
    [
        ("\nHazel,61,177\n", 4),  # has numbers
        ("Hazel,Public\n", 3),  # not separated from the data
        ("\nHazel,Public\nFir,Public,5,50\n", 4),  # followed by data
        ("\nHazel,Public\n" + "Fir,Public,5,50\n" * 400, 4),
    ],
    ids=range(4),
)
def test_ragged_data_row_is_rejected(last_lines, line_number):
    write_input_file("town,owner,y,n\nElm,Public,1,10\n" + last_lines)
    assert_cli_error("ragged-row", *TOTALS_QUERY, mentions=[f"line {line_number}:"])

import datetime
import gzip
import json
import os
import subprocess
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from helpers import (
    CASES,
    COMMAND,
    assert_cli_error,
    get_numeric_columns,
    get_public_data_path,
    parse_csv,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import interval
from fabtables._io import delimited_reader, header_detection, line_reader, workbook_writer

CLEAN_CSV = "place,n,y,mu,tau2\nDoña Ana,1200,45,-3.25,0.5\n02134,30,0,-1,0.25\n"
COLUMNS = {
    "place": ["Doña Ana", "02134"],
    "n": [1200, 30],
    "y": [45, 0],
    "mu": [-3.25, -1],
    "tau2": [0.5, 0.25],
}
EUROPEAN_CSV = "place;n;y;mu;tau2\nDoña Ana;1.200;45;-3,25;0,5\n02134;30;0;-1;0,25\n"
HEADER_LINE, FIRST_LINE, SECOND_LINE = CLEAN_CSV.splitlines()


def assert_matches_clean_file(rows):
    expected = interval(**{name: COLUMNS[name] for name in ("n", "y", "mu", "tau2")})
    assert [list(limits) for limits in get_numeric_columns(rows, "fab_lower", "fab_upper")] == [
        list(limits) for limits in expected
    ]
    assert [
        {key.strip().lower(): cell for key, cell in row.items()}["place"] for row in rows
    ] == COLUMNS["place"]


FILE_VARIANTS = {
    "clean": CLEAN_CSV,
    "no last line end": CLEAN_CSV.strip(),
    "BOM": CLEAN_CSV.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN_CSV.replace(",", "\t").encode("utf-16"),
    "UTF-16 without BOM": CLEAN_CSV.encode("utf-16-be"),
    "Windows-1252": CLEAN_CSV.encode("cp1252"),
    "CRLF": CLEAN_CSV.replace("\n", "\r\n"),
    "CR": CLEAN_CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN_CSV.encode(), mtime=0),
    "pipes": CLEAN_CSV.replace(",", "|"),
    "decimal commas": EUROPEAN_CSV,
    "sep= line": "sep=;\n" + EUROPEAN_CSV,
    "titles": 'Rates, by place, 2024\n"Draft" only,,,,\n\n' + CLEAN_CSV,
    "comments": "# columns: place, n, y, mu, tau2\n# it's \"odd\n" + CLEAN_CSV + "# the end\n",
    "blank rows": f"\n{HEADER_LINE}\n\n{FIRST_LINE}\n,,,,\n  \n{SECOND_LINE}\n\n",
    "write.csv": f'"",{HEADER_LINE}\n"1",{FIRST_LINE}\n"2",{SECOND_LINE}\n',
    "write.table": f"{HEADER_LINE}\n1,{FIRST_LINE}\n2,{SECOND_LINE}\n",
    "write.table with spaces": '"place" "n" "y" "mu" "tau2"\n"1" "Doña Ana" 1200 45 -3.25 0.5\n'
    '"2" "02134" 30 0 -1 0.25\n',
    "trailing delimiters": f"{HEADER_LINE}\n{FIRST_LINE},\n{SECOND_LINE},\n",
    "headers": CLEAN_CSV.replace(HEADER_LINE, "Place, N ,Y,Mu,\u00a0TAU2"),
    "typed numbers": f'{HEADER_LINE}\nDoña Ana,"1,200",45.0,−3.25,50%\n02134, 3e1 ,+0,-1.,.25\n',
    "spaced thousands": CLEAN_CSV.replace("1200", "1\u202f200"),
    "JSON Lines": "\n".join(json.dumps(row) for row in pa.table(COLUMNS).to_pylist()),
}


@pytest.mark.parametrize("variant", FILE_VARIANTS)
def test_text_variants_match_clean_file(variant):
    assert_matches_clean_file(read_cli_rows("annotate", write_input_file(FILE_VARIANTS[variant])))


def write_workbook(name="in.xlsx", **sheets):
    excel_workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = excel_workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    excel_workbook.save(name)
    return excel_workbook


def test_binary_formats_and_standard_input():
    table = pa.table(COLUMNS)
    pq.write_table(table, "in.parquet")
    pyarrow.feather.write_feather(table, "in.arrow")
    cells = [
        ["A title"],
        [],
        list(COLUMNS),
        ["Doña Ana", 1200, "45", -3.25, 0.5],
        [2134, 30, 0, -1, 0.25],
    ]
    excel_workbook = write_workbook(notes=[["Read me"]], data=cells)
    excel_workbook["data"]["A5"].number_format = "00000"
    excel_workbook.save("in.xlsx")
    for name in ("in.parquet", "in.arrow", "in.xlsx", write_input_file(CLEAN_CSV)):
        assert_matches_clean_file(read_cli_rows("annotate", name))
        assert_matches_clean_file(read_cli_rows("annotate", "-", stdin=Path(name).read_bytes()))


@pytest.mark.parametrize("extension", ["csv", "tsv", "csv.gz", "parquet", "xlsx", "jsonl"])
def test_output_formats_round_trip(extension):
    run_cli("annotate", write_input_file(CLEAN_CSV), "-o", f"out.{extension}")
    rows = read_cli_rows("annotate", f"out.{extension}", "--suffix", "2")
    assert [row["place"] for row in rows] == COLUMNS["place"]
    assert get_numeric_columns(rows, "fab_upper") == pytest.approx(
        get_numeric_columns(rows, "fab_upper2"), rel=1e-15
    )


def test_boolean_strings_are_parsed_as_counts():
    text = "n,y\n1,Yes\n1,no\n1,TRUE\n"
    upper_limits = get_numeric_columns(
        read_cli_rows("annotate", write_input_file(text), "--mu", 0, "--tau", 1), "fab_upper"
    )
    assert upper_limits.tolist() == interval(n=1, y=[1, 0, 1], mu=0, tau=1).upper.tolist()


def test_rows_with_invalid_cells_are_preserved():
    cells = ["NA", ".", "", "<5", "#N/A", "5%"]
    text = "n,y\n" + "".join(f"10,{cell}\n" for cell in cells) + "Source: a footnote\n"
    rows = read_cli_rows("annotate", write_input_file(text), "--mu", 0, "--tau", 1)
    assert [row["y"] for row in rows] == [*cells, ""]
    assert [row["fab_source"] for row in rows] == ["invalid"] * len(cells) + [""]


@pytest.mark.slow
def test_unused_columns_are_unmodified():
    unusual_cells = [
        "1e5",
        "12345678901234567890",
        "01/02/2024",
        " x ",
        'a "b", c\r\nd',
        "=1+1",
        "NA",
        "TRUE",
        "1.10",
    ]
    quoted = ['"' + cell.replace('"', '""') + '"' for cell in unusual_cells]
    body = "".join(f"{10000 + k},a,9,1\n" for k in range(30_000)) + "02134,a,9,1\n" * 2
    path = write_input_file(
        'zip,"it\'s; ""odd""",n,y\n' + body + "".join(f"1,{cell},9,1\n" for cell in quoted)
    )
    options = ["--mu", 0, "--tau", 1, "--method", "mid-p"]
    input_rows = parse_csv(Path(path).read_bytes().decode())
    run_cli("annotate", path, *options, "-o", "out.parquet")
    query = "FROM fab_annotate('t', mu := 0, tau := 1, method := 'mid-p')"
    parquet_table = pq.read_table("out.parquet")
    assert parquet_table.schema.field("n").type == pa.int64()
    for rows in (
        read_cli_rows("annotate", path, *options),
        parquet_table.to_pylist(),
        read_cli_rows("sql", "--read", f"t={path}", query),
    ):
        for name in list(input_rows[0])[:2]:
            assert [row[name] for row in rows] == [row[name] for row in input_rows]


def test_column_types_are_preserved():
    extra_columns = {
        "day": [datetime.date(2024, 1, 2)] * 2,
        "id": [2**62 + 1] * 2,
        "tags": [[1], None],
    }
    pq.write_table(table := pa.table(COLUMNS | extra_columns), "in.parquet")
    run_cli("annotate", "in.parquet", "-o", "out.parquet")
    assert pq.read_table("out.parquet").select(table.column_names) == pq.read_table("in.parquet")
    assert read_cli_rows("annotate", "in.parquet")[0]["id"] == str(2**62 + 1)

    lines = [
        {"n": 5, "y": 1, "id": 10**30, "more": {"a": [1]}},
        {"n": 5, "y": 1, "id": "x", "late": 1},
    ]
    path = write_input_file("\n".join(map(json.dumps, lines)), "in.jsonl")
    output = run_cli("annotate", path, "--mu", 0, "--tau", 1, "--format", "jsonl").stdout
    for line, written in zip(lines, output.splitlines(), strict=True):
        assert json.loads(written).items() >= line.items()


def test_formula_is_read_as_cached_result_or_null():
    write_workbook(data=[["n", "y"], [10, "=1+2"]])  # openpyxl saves no result
    with xlsxwriter.Workbook("zero.xlsx") as excel_workbook:  # caches 0 unless given the result
        sheet = excel_workbook.add_worksheet()
        for row, cells in enumerate([["n", "y"], [10, "=1+2"], [10]]):
            sheet.write_row(row, 0, cells)
        sheet.write_formula(2, 1, "=2+2", None, 4)
    for name, expected_cells in (("in.xlsx", [""]), ("zero.xlsx", ["", "4"])):
        result = run_cli("annotate", name, "--mu", 0, "--tau", 1)
        assert [row["y"] for row in parse_csv(result.stdout)] == expected_cells
        assert "formulas in 'B2' have no saved result" in result.stderr


def test_unusual_sql_types_are_written_or_rejected():
    query = "SELECT '-infinity'::DATE AS day, INTERVAL 1 DAY AS wait, 7 AS last"
    (row,) = read_cli_rows("sql", query)
    assert (row["day"], row["last"]) == ("-infinity", "7")
    assert json.loads(run_cli("sql", query, "--format", "jsonl").stdout)["day"] == "-infinity"
    assert_cli_error("unsupported-column-type", "sql", query, "-o", "out.parquet")
    assert "infinity" in read_cli_rows("sql", "SELECT ['infinity'::DATE] AS days")[0]["days"]


def test_xlsx_output_preserves_strings():
    cells = ["=1+1", "{=A1}", "http://example.org", "<r>x</r>", "00501"]
    table = pa.table({"=name": cells, "id": [2**62 + 1] * 5, "n": [9] * 5, "y": [1] * 5})
    pq.write_table(table, "in.parquet")
    run_cli("annotate", "in.parquet", "--mu", 0, "--tau", 1, "-o", "out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (text, "s") for text in ["=name", *cells]
    ]
    assert (sheet["B2"].value, sheet["C2"].value) == (str(2**62 + 1), 9)


@pytest.mark.parametrize(
    ("content", "code", "mentions", "resolving_options"),
    [
        (
            "n;y\n1.200;45\n",
            "ambiguous-decimal-mark",
            ["row 1, column 'n'", "'1.200'", "--decimal"],
            ["--decimal", "comma"],
        ),
        ("n;y\n1,200;45\n", "ambiguous-decimal-mark", ["--decimal"], ["--decimal", "point"]),
        (
            'n,y\n1200,45.0\n7,"0,5"\n',
            "mixed-decimal-marks",
            ["'45.0'", "'0,5'", "--decimal"],
            ["--decimal", "point"],
        ),
        (
            "x,n,y\nМосква,1200,45\n".encode("cp1251"),
            "unknown-text-encoding",
            ["--encoding"],
            ["--encoding", "cp1251"],
        ),
        ("x,n,y\nA,1200,45\nB, C,9,1\n", "ragged-row", ["line 3: 4 cells", "has 3"], None),
        ("x,n,y,z\nA,1200,45,1\n9,1,1\n", "ragged-row", ["line 3: 3 cells"], None),
        ('n,y,x\n9,1,"open\n9,2,b\n', "malformed-quoting", ["line 2"], None),
        (
            "n,y\n1.200,45\n800,1\n",
            "ambiguous-decimal-mark",
            ["'1.200'", "--decimal"],
            ["--decimal", "comma"],
        ),
        (
            'n,y\n"1,200",45\n"12,00",1\n',
            "mixed-decimal-marks",
            ["'1,200'", "'12,00'"],
            ["--decimal", "point"],
        ),
        (
            "x,n,y\nDoña Añá,9,1\n".encode() + b"Do\xf1a,9,1\n",
            "mixed-encodings",
            ["line 3", "UTF-8"],
            None,
        ),
        ("", "empty-file", [], None),
        (b"\0\1\2\3" * 9, "unknown-text-encoding", [], None),
        (b"PAR1 cut short", "corrupt-file", [], None),
        (b"PK\3\4 cut short", "unreadable-file", ["xlsx"], None),
        (gzip.compress(CLEAN_CSV.encode(), mtime=0)[:-9], "corrupt-file", [], None),
        ('{"n": 1, "y": 1}\n{"n": ', "invalid-json-line", ["line 2"], None),
    ],
)
def test_ambiguous_or_malformed_file_is_rejected(content, code, mentions, resolving_options):
    command = ["annotate", write_input_file(content), "--mu", -3.25, "--tau2", 0.5]
    assert_cli_error(code, *command, mentions=["in.csv", *mentions])
    if resolving_options:
        expected = interval(n=1200, y=45, mu=-3.25, tau2=0.5).upper
        assert float(read_cli_rows(*command, *resolving_options)[0]["fab_upper"]) == expected


def test_detected_code_page_logs_warning():
    assert (
        "If 'Doña' looks wrong"
        in run_cli("annotate", write_input_file(FILE_VARIANTS["Windows-1252"])).stderr
    )


def test_ambiguous_sheet_requires_sheet_option():
    rows = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]
    write_workbook(first=rows[:2], second=rows)
    assert_cli_error(
        "ambiguous-sheet", "annotate", "in.xlsx", mentions=["'first', 'second'", "--sheet"]
    )
    assert_matches_clean_file(read_cli_rows("annotate", "in.xlsx", "--sheet", "second"))


def test_line_length_and_column_count_limits(monkeypatch):
    monkeypatch.setattr(line_reader, "MAX_LINE_LENGTH", 100)
    monkeypatch.setattr(header_detection, "MAX_COLUMNS", 10)
    assert_cli_error(
        "line-too-long",
        "annotate",
        write_input_file(CLEAN_CSV + "x" * 101),
        mentions=["line 4", 100],
    )
    assert_cli_error(
        "too-many-columns",
        "annotate",
        write_input_file("n,y" + ",x" * 10),
        mentions=["12 columns", 10],
    )


def test_batching_preserves_row_order_and_numbers(monkeypatch):
    text = "n,y\n" + "".join(f"50,{k % 50}\n" for k in range(400)) + "5,6\n"
    command = ["annotate", write_input_file(text), "--prior", "held-out"]
    unbatched = run_cli(*command)
    monkeypatch.setattr(delimited_reader, "BATCH_ROWS", 64)
    monkeypatch.setattr(delimited_reader, "BLOCK_CHARACTERS", 100)
    batched = run_cli(*command)
    assert batched.stdout == unbatched.stdout
    assert "row 401" in batched.stderr


def test_output_is_atomic_and_never_overwrites_input(monkeypatch):
    path = write_input_file(CLEAN_CSV)
    Path("link.csv").symlink_to(path)
    for name in (path, "link.csv"):
        assert_cli_error("output-overwrites-input", "annotate", path, "-o", name)
    assert_cli_error("output-directory-not-found", "annotate", path, "-o", "nowhere/out.csv")
    assert_cli_error(
        "unknown-output-format", "annotate", path, "-o", "out.dta", mentions=[".parquet"]
    )
    monkeypatch.setattr(workbook_writer, "MAX_SHEET_ROWS", 1)
    assert_cli_error(
        "worksheet-too-large",
        "annotate",
        path,
        "-o",
        write_input_file("old", "out.xlsx"),
        mentions=["1 rows"],
    )
    assert Path("out.xlsx").read_text() == "old" and Path(path).read_text("utf-8") == CLEAN_CSV
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "link.csv", "out.xlsx"]


@pytest.mark.slow
def test_broken_pipe_exits_without_error():
    command = [
        *COMMAND,
        "annotate",
        write_input_file("n,y\n" + "9,1\n" * 20_000),
        "--mu",
        "0",
        "--tau",
        "1",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"n,y,fab_lower")
        process.stdout.close()
        message = process.stderr.read()
    assert (
        process.returncode == 0 and b"pipe" not in message.lower() and b"Traceback" not in message
    )


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_terminal_output_is_aligned():
    master_fd, slave_fd = os.openpty()
    subprocess.run([*COMMAND, "annotate", write_input_file(CLEAN_CSV)], stdout=slave_fd, check=True)
    lines = os.read(master_fd, 10_000).decode().splitlines()
    os.close(master_fd), os.close(slave_fd)
    assert lines[0].split()[:3] == ["place", "n", "y"] and set(lines[1]) == {"-", " "}
    assert lines[2].index("exact") == lines[0].index("fab_source")


def test_data_row_is_not_detected_as_header():
    text = "id,total,cases,urban,open\n1,30,4,Y,Y\n-2,20,1,Y,N\n3,12,1,N,Y\n"
    prior = ["--mu", -2, "--tau2", 1]
    assert_cli_error(
        "column-not-found",
        "annotate",
        write_input_file(text),
        *prior,
        mentions=["'id', 'total', 'cases'"],
    )
    assert (
        len(read_cli_rows("annotate", write_input_file(text.replace("total,cases", "n,y")), *prior))
        == 3
    )
    sparse = write_input_file("name,2019,,,,\na,1,2,3,4,5\nb,1,2,3,4,5\n")
    query = "sql", "--read", f"t={sparse}", "FROM t"
    assert_cli_error("ambiguous-header-row", *query, mentions=["--skip"])
    assert len(read_cli_rows(*query, "--skip", 0)) == 2
    write_input_file("Report,2019,,,\nname,a,b,c,d\nx,1,2,3,4\n")
    assert "skipped the rows above" in run_cli(*query).stderr


def test_rows_may_omit_unused_last_column():
    text = "area,n,y,goal\n#1,9,1\n" + "a,9,1\n" * 900
    query = "sql", "--read", "t=in.csv", "SELECT sum(n) AS n, max(goal) AS goal FROM t"
    write_input_file(text)
    assert read_cli_rows(*query) == [{"n": str(9 * 901), "goal": ""}]
    write_input_file(text + "Bath, North,9,1\n")
    assert_cli_error("ragged-row", *query, mentions=["line 903: 4 cells", 3])
    shifted_path = write_input_file("area,code,n,y\na,9,1\nb,9,1\n")
    assert_cli_error(
        "ragged-row", "annotate", shifted_path, "--mu", 0, "--tau", 1, mentions=["line 2: 3 cells"]
    )


def test_formatted_numbers_are_parsed_for_sql_and_parquet():
    for variant in ("decimal commas", "typed numbers"):
        path = write_input_file(FILE_VARIANTS[variant])
        assert_matches_clean_file(
            read_cli_rows("sql", "--read", f"t={path}", "FROM fab_annotate('t')")
        )
        run_cli("annotate", path, "-o", "out.parquet")
        assert pq.read_table("out.parquet").select(list(COLUMNS)).to_pydict() == COLUMNS
    path = write_input_file(EUROPEAN_CSV + "suppressed;<5;;-1;0,25\n")
    assert_matches_clean_file(
        read_cli_rows("sql", "--read", f"t={path}", "FROM fab_annotate('t')")[:2]
    )


@pytest.mark.parametrize(
    "query", ["FROM in.csv", "FROM 'i*.csv'", "SELECT '', * FROM read_csv('./in.csv')"]
)
def test_sql_rejects_output_that_overwrites_input(query):
    assert_cli_error("output-overwrites-input", "sql", query, "-o", write_input_file(CLEAN_CSV))


@pytest.mark.slow
@pytest.mark.parametrize("line_ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "irregular_line",
    ['"a ""b"", c",9,1', '"two\nlines",9,1', 'six" tall,9,1', " , ,", "# note", "", "a,9,1,"],
)
def test_arrow_parser_matches_csv_reader(monkeypatch, irregular_line, line_ending):
    lines = ["id,n,y", *(f"{k:05},9,1" for k in range(900))]
    lines[700] = irregular_line
    query = ["sql", "--read", "t=in.csv", "FROM t"]
    write_input_file(line_ending.join(lines))
    monkeypatch.setattr(delimited_reader, "BLOCK_CHARACTERS", 1000)
    arrow_result = run_cli(*query)
    write_input_file(line_ending.join([*lines, "a,b,c,d"]))
    assert_cli_error(
        "ragged-row", *query, mentions=[f"line {902 + irregular_line.count(chr(10))}: 4 cells"]
    )
    write_input_file(line_ending.join([*lines[:800], '"open,9,1', *lines[800:]]))
    assert_cli_error(
        "malformed-quoting", *query, mentions=[f"line {801 + irregular_line.count(chr(10))}"]
    )
    write_input_file(line_ending.join(lines))
    monkeypatch.setattr(delimited_reader, "try_parse_block", lambda *_, **__: None)
    assert arrow_result.output == run_cli(*query).output


def test_gzipped_xlsx_preserves_carriage_return():
    run_cli(
        "annotate",
        write_input_file('id,n,y\n"a\r\nb",9,1\n'),
        "--mu",
        0,
        "--tau",
        1,
        "-o",
        "x.xlsx.gz",
    )
    assert (
        read_cli_rows("annotate", "x.xlsx.gz", "--mu", 0, "--tau", 1, "--suffix", 2)[0]["id"]
        == "a\r\nb"
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_keep_style_preserves_dialect_and_encoding(encoding):
    run_cli(
        "annotate", write_input_file(EUROPEAN_CSV.encode(encoding)), "--keep-style", "-o", "out.csv"
    )
    written = Path("out.csv").read_bytes()
    lower, upper = interval(n=1200, y=45, mu=-3.25, tau2=0.5)
    assert written.startswith("place;n;y;mu;tau2;fab_lower".encode(encoding))
    expected = f"Doña Ana;1.200;45;-3,25;0,5;{lower};{upper};".replace("0.0", "0,0")
    assert expected in written.decode(encoding)
    output_text = run_cli(
        "annotate", write_input_file("n;y\n9;1\n"), "--mu", 0, "--tau", 1, "--keep-style"
    ).stdout
    assert "9;1;0," in output_text


def test_json_lines_writes_decimals_as_numbers():
    query = "SELECT sum(range) AS total, 12.345::DECIMAL(10, 3) AS part, [1.5] AS all FROM range(4)"
    assert (
        run_cli("sql", query, "--format", "jsonl").stdout
        == '{"total": 6, "part": 12.345, "all": [1.5]}\n'
    )


@pytest.mark.parametrize(
    "transform",
    [
        lambda text: text,
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
        lambda text: text.replace("0,\n", "0\n"),  # trailing comma on the header and notes only
        lambda text: text + "".join(f'"{k}. One more note.",\n' for k in range(3, 20)),
        lambda text: text + 'Source:,"Our own invention"\n',
    ],
)
@pytest.mark.slow
def test_footnotes_with_trailing_delimiter(transform):
    path = write_input_file(transform((CASES / "tables/footer_comma.csv").read_text()))
    rows = read_cli_rows(
        "annotate", path, "--y", "cases", "--n", "people", "--preset", "recommended"
    )
    assert [row["fab_source"] for row in rows] == ["exact"] * 8 + [""] * (len(rows) - 8)
    assert rows[8]["area"] == "Notes: "
    query = "SELECT sum(people) AS n FROM t"
    assert read_cli_rows("sql", "--read", f"t={path}", query) == [{"n": "3960"}]


def test_reads_unmodified_canadian_download():
    path = get_public_data_path("downloads/canada_chronic_disease.csv")
    rows = read_cli_rows(
        "annotate", path, "--y", "Number", "--n", "Population", "--mu", -2, "--tau", 1
    )
    assert (rows[0][" Number "], rows[0]["fab_source"]) == ("4,546,270", "exact")
    assert sum(bool(row["fab_source"]) for row in rows) == path.read_bytes().count(b"'1+'")


def test_xls_matches_csv():
    content = (CASES / "tables/old_excel.xls").read_bytes()
    csv_text = "area,n,y\nAlder,410,41\nBirch,520,60\nCedar,380,30\n"
    csv_text += "Damson,610,75\nElm,450,38\nFir,700,81\n"
    options = "--preset", "recommended"
    expected = read_cli_rows("annotate", write_input_file(csv_text), *options)
    assert read_cli_rows("annotate", "-", *options, stdin=gzip.compress(content)) == expected
    for variant in (content, csv_text.replace(",", "\t")):
        assert read_cli_rows("annotate", write_input_file(variant, "in.xls"), *options) == expected
    assert_cli_error(
        "markup-input", "annotate", write_input_file("<table><tr><td>n</td></tr></table>", "in.xls")
    )
    assert_cli_error(
        "unreadable-file",
        "annotate",
        write_input_file(content[:700], "in.xls"),
        mentions=["xls file"],
    )


def test_xls_sheet_selection_and_cell_types():
    path = CASES / "tables/two_sheets.xls"  # a title, an empty row, and notes on another sheet
    for options in ([], ["--sheet", "data", "--skip", 2]):
        rows = read_cli_rows("annotate", path, *options)
        assert_matches_clean_file(rows)
        assert [row["day"] for row in rows] == ["2024-01-02", ""]
        assert [row["tract"] for row in rows] == ["36061000100", "none"]
    assert_cli_error(
        "sheet-not-found", "annotate", path, "--sheet", "other", mentions=["'notes', 'data'"]
    )


CONTRAST_OPTIONS = "--y admitted --exposure people --across year --baseline previous".split()  # noqa: SIM905


def test_contrast_rejects_file_without_data_rows():
    assert_cli_error("no-data-rows", "contrast", CASES / "files/header_only.csv", *CONTRAST_OPTIONS)


def test_thousands_separator_in_exposure():
    rows = read_cli_rows("contrast", CASES / "files/thousands.csv", *CONTRAST_OPTIONS)
    assert float(rows[0]["baseline_estimate"]) == pytest.approx(52 / 11068)


@pytest.mark.parametrize(
    ("lines", "expected_exposure"),
    [
        ('y,E\n5,"11,068"\n', 11068),
        ("y,E\n5,11.068\n", 11.068),
        ('y,E\n5,"11,068"\n5,"2,5"\n', 11.068),
        ("y\tE\n5\t11,068\n", None),
        ("y;E\n5;11,068\n", None),
    ],
)
def test_decimal_mark_of_exposure(lines, expected_exposure):
    command = "annotate", write_input_file(lines), "--exposure", "E", "--mu", 0, "--tau", 1
    if expected_exposure is None:
        assert_cli_error("ambiguous-decimal-mark", *command, mentions=["--decimal"])
    else:
        run_cli(*command, "-o", "out.parquet")
        assert pq.read_table("out.parquet")["E"][0].as_py() == expected_exposure

"""Maps: reading shapes, joining them to the rows, and projecting them."""

import contextlib
import json
import os
import shutil
import sqlite3
import struct
import zipfile
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
from helpers import (
    CASES,
    EXAMPLES,
    assert_cli_error,
    get_public_data_path,
    raises_error,
    run_cli,
    write_input_file,
)
from matplotlib.figure import Figure

from fabtables import annotate, plot_map, report
from fabtables._io.shapes.crs import parse_crs
from fabtables._io.shapes.reader import read_layers

mpl.use("agg")


@pytest.fixture(scope="module")
def state():
    counts = pd.read_csv(EXAMPLES / "state.csv")  # the codes lose their leading zeros
    return annotate(counts, preset="recommended", level=0.9, benchmark="overall")


def make_axes():
    return Figure().subplots()


def get_drawn_shapes(ax):
    return {
        collection.get_label(): [
            shapely.MultiPolygon(map(shapely.Polygon, path.to_polygons()))
            for path in collection.get_paths()
        ]
        for collection in ax.collections
    }


def test_map_is_equal_area_and_hatches_missing_data(state, issued_warnings):
    shapes = json.loads((EXAMPLES / "state.geojson").read_text())
    rows = state.assign(code=state.code.mask(state.index == 0, 99))
    ax = plot_map(rows, make_axes(), shapes=shapes, key="code", show="versus")
    assert (
        "Rows with no shape in the shapes: '99'" in issued_warnings.text
        and "no row: '01001'" in issued_warnings.text
    )
    drawn, counts = get_drawn_shapes(ax), rows[1:].fab_versus.value_counts()
    assert {name: len(members) for name, members in drawn.items()} == {
        **{name.capitalize(): count for name, count in counts.items()},
        "Missing or withheld": rows[1:].y.isna().sum(),
        "Not in the table": 1,
    }
    assert [bool(collection.get_hatch()) for collection in ax.collections] == [False] * 5 + [
        True
    ] * 2
    higher = [
        shapely.geometry.shape(shapes["features"][k]["geometry"])
        for k in rows.index[rows.fab_versus == "higher"]
    ]
    geodesic_areas = [
        abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) for shape in higher
    ]
    ratios = shapely.area(drawn["Higher"]) / geodesic_areas
    assert ratios == pytest.approx(ratios[0], rel=0.01)


def test_zipped_projected_shapefile_matches_geojson(state):
    layer_metadata, _, geometry, fields = pyogrio.raw.read(EXAMPLES / "state.geojson")
    mercator = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    projected = shapely.to_wkb(
        shapely.transform(shapely.from_wkb(geometry), mercator, interleaved=False)
    )
    pyogrio.raw.write(
        "s.shp",
        projected,
        fields,
        layer_metadata["fields"],
        geometry_type="Polygon",
        crs="EPSG:3857",
    )
    with zipfile.ZipFile("shapes.zip", "w") as archive:
        for path in Path().glob("s.*"):
            archive.write(path, f"folder/{path}")
    maps = [
        get_drawn_shapes(plot_map(state, make_axes(), shapes=path, key="code"))
        for path in ("shapes.zip", EXAMPLES / "state.geojson")
    ]
    for name, shapes in maps[1].items():
        assert shapely.area(maps[0][name]) == pytest.approx(shapely.area(shapes), rel=1e-3)


@pytest.mark.slow
def test_alaska_and_hawaii_are_drawn_as_insets():
    states = pd.read_csv(get_public_data_path("ces2018-poll/fips_state.csv")).query("fips <= 56")
    states = states.assign(n=500, y=states.state.map({"AK": 400, "HI": 5}).fillna(100))
    rows = annotate(states, mu=-1, tau=1, method="mid-p", benchmark=0.2)
    ax = plot_map(
        rows,
        make_axes(),
        shapes=get_public_data_path("maps/us_counties.topojson"),
        key="fips",
        show="versus",
    )
    alaska, hawaii, contiguous_states = (
        shapely.union_all(shapely.buffer(get_drawn_shapes(ax)[verdict], 0))
        for verdict in ("Higher", "Lower", "Similar")
    )
    assert not contiguous_states.intersects(alaska | hawaii) and not alaska.intersects(hawaii)
    assert (
        alaska.centroid.x < hawaii.centroid.x < contiguous_states.centroid.x
        and alaska.bounds[3] < contiguous_states.centroid.y
    )
    assert 1.4 < ax.get_xlim()[1] / ax.get_ylim()[1] < 1.8


def test_unusable_shapes_are_rejected(state):
    shapes = EXAMPLES / "state.geojson"
    for rows, options, code, mentions in (
        (
            state,
            {"shapes": shapes, "key": "county"},
            "no-matching-shapes",
            ["county", "code = 01001"],
        ),
        (state, {"shapes": write_input_file("<xml/>"), "key": "code"}, "no-polygons", []),
        (
            state,
            {"shapes": write_input_file('{"a": 1}', "a.json"), "key": "code"},
            "no-polygons",
            [],
        ),
        (
            pd.concat([state, state]),
            {"shapes": shapes, "key": "code"},
            "duplicate-map-key",
            ["code"],
        ),
    ):
        with raises_error(code, *mentions):
            plot_map(rows, make_axes(), **options)


SHAPES, JOINS = CASES / "shapes", CASES / "joins"
WARD_CODES = [1, 2, 3, 4]


def make_squares(count):
    """Return `count` adjacent unit squares, from west to east."""
    return [shapely.box(10 + index, 50, 11 + index, 51) for index in range(count)]


def make_feature_collection(geometry=None, **properties):
    records = pd.DataFrame(properties).to_dict("records")
    features = [
        {"type": "Feature", "properties": record, "geometry": shape and shape.__geo_interface__}
        for record, shape in zip(records, geometry or make_squares(len(records)), strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def write_layer(path, geometry=None, crs="EPSG:4326", layer=None, encoding=None, **properties):
    columns = [pd.Series(values).to_numpy() for values in properties.values()]
    wkb_geometries = shapely.to_wkb(geometry or make_squares(len(columns[0])))
    pyogrio.raw.write(
        path,
        wkb_geometries,
        columns,
        list(properties),
        layer=layer,
        geometry_type="Polygon",
        crs=crs,
        encoding=encoding,
    )
    return path


def write_zip(*paths):
    with zipfile.ZipFile("shapes.zip", "w") as archive:
        for path in paths:
            archive.write(path)
    return "shapes.zip"


def make_intervals(keys, high_key, key_column="ward"):
    """Return intervals in which only the key `high_key` is above the benchmark."""
    counts = pd.DataFrame({key_column: list(keys), "n": 1000})
    counts["y"] = np.where(counts[key_column] == high_key, 600, 200)
    return annotate(counts, mu=-1, tau=1, method="mid-p", benchmark=0.2)


def draw_map(shapes, keys=WARD_CODES, high_key=4, key_column="ward", **options):
    rows = make_intervals(keys, high_key, key_column)
    ax = plot_map(rows, make_axes(), shapes=shapes, key=key_column, show="versus", **options)
    return get_drawn_shapes(ax)


def get_higher_ranks(drawn):
    """Return the zero-based west-to-east rank of each shape drawn as "Higher"."""
    centroid_xs = sorted(shape.centroid.x for members in drawn.values() for shape in members)
    return [centroid_xs.index(shape.centroid.x) for shape in drawn["Higher"]]


def render_report(shapes, keys=WARD_CODES, high_key=4, key_column="ward", **options):
    report(
        make_intervals(keys, high_key, key_column),
        "page.html",
        shapes=shapes,
        key=key_column,
        **options,
    )
    return Path("page.html").read_text("utf-8")


# Joins


@pytest.mark.parametrize("file", ["wards_objectid.geojson", "wards_recoded.geojson"])
def test_matching_property_name_is_preferred_to_feature_index(file):
    options = ["--shapes", JOINS / file, "--key", "ward", "-o", "page.html"]
    assert "property 'ward' matches" in run_cli("report", JOINS / "wards.csv", *options).stderr
    assert "Ward 12; Ward 11; Ward 10" in Path("page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("key_column", "name"),
    [("ward", "WARD"), ("Ward no.", "WARD_NO"), ("ward_number", "ward_numbe")],
)
def test_property_match_ignores_case_punctuation_and_truncation(key_column, name):
    shapes = make_feature_collection(rank=WARD_CODES, **{name: [2, 4, 1, 3]})
    assert get_higher_ranks(draw_map(shapes, key_column=key_column)) == [1]


@pytest.mark.parametrize("other_property", ["OBJECTID", "id", "rank"])
@pytest.mark.parametrize("codes", [[2, 4, 1, 3], [2, 4, 1, 9]])
@pytest.mark.slow
def test_conflicting_joins_require_shapes_key(other_property, codes):
    shapes = make_feature_collection(**{other_property: WARD_CODES}, code=codes)
    with raises_error(
        "ambiguous-shape-join", f"shapes_key='{other_property}' matches 4; shapes_key='code'"
    ):
        draw_map(shapes)
    assert get_higher_ranks(draw_map(shapes, shapes_key="code")) == [1]
    assert get_higher_ranks(draw_map(shapes, shapes_key=other_property)) == [3]


@pytest.mark.parametrize(
    "properties",
    [
        {"code": [2, 4, 1, 3], "padded": ["02", "04", "01", "03"]},  # they agree
        {"code": [2, 4, 1, 3], "old_code": [2, 4, 1, 77]},  # they agree where both match
        {"code": [2, 4, 1, 3], "schools": [1, 12, 30, 7]},  # a count matches by chance
        {"code": [2, 4, 1, 3], "ward": ["Ash", "Oak", "Elm", "Fir"]},  # same name, other values
    ],
)
def test_unambiguous_join_logs_no_warning(properties, issued_warnings):
    assert get_higher_ranks(draw_map(make_feature_collection(**properties))) == [1]
    assert not issued_warnings.text


def test_feature_index_join_requires_shapes_key():
    shapes = make_feature_collection(OBJECTID=WARD_CODES, name=["Ash", "Oak", "Elm", "Fir"])
    with raises_error("suspected-shape-index", "shapes_key='OBJECTID'"):
        draw_map(shapes)
    assert "higher: Fir" in render_report(shapes, shapes_key="OBJECTID")


def test_row_number_key_requires_shapes_key():
    command = ["report", JOINS / "numbered.csv", "--shapes", JOINS / "coded.geojson"]
    command += ["--key", "state", "-o", "page.html"]
    mentions = "'3', '7'", "--shapes-key code", "--key"
    assert_cli_error("suspected-row-number-key", *command, mentions=mentions)
    assert not Path("page.html").exists()
    run_cli(*command, "--shapes-key", "code")


CODES_WITH_GAPS = [1, 2, 4, 5, 6, 8, 9, 10, 11, 12, 13, 15]


@pytest.mark.parametrize("name", ["code", "ward"])
@pytest.mark.parametrize(
    ("keys", "codes"),
    [
        (range(1, 13), CODES_WITH_GAPS),
        (range(12), CODES_WITH_GAPS),
        ([1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 12], CODES_WITH_GAPS),  # a row was dropped
        (range(1, 13), range(12)),
        (range(12), range(1, 13)),
    ],
)
def test_row_number_key_variants_are_rejected(keys, codes, name):
    with raises_error("suspected-row-number-key"):
        draw_map(make_feature_collection(**{name: codes}), keys)


@pytest.mark.parametrize(
    ("keys", "codes"),
    [
        (CODES_WITH_GAPS, CODES_WITH_GAPS),
        # With a row for the nation, and a shape for a territory.
        ([0, *CODES_WITH_GAPS], [*CODES_WITH_GAPS, 60]),
        (range(1, 9), range(1, 13)),
        (range(1, 13), range(1, 9)),
    ],
)
def test_small_integer_codes_are_accepted(keys, codes):
    drawn = draw_map(make_feature_collection(code=codes), keys)
    assert get_higher_ranks(drawn) == [list(codes).index(4)]


def test_duplicate_keys_are_rejected_unless_shapes_are_adjacent():
    names, keys = [f"Area {letter}" for letter in "ABCDEFGHIJ"], ["Area A", "Area B", "Area C"]
    with raises_error("duplicate-shape-key", "shapes_key='name'"):
        draw_map(make_feature_collection(name=names * 2), keys, "Area B")
    assert get_higher_ranks(
        draw_map(make_feature_collection(name=sorted(names * 2)), keys, "Area B")
    ) == [2, 3]


@pytest.mark.slow
def test_shape_names_are_used_only_for_reliable_joins(issued_warnings):
    names = ["Ash", "Oak", "Elm", "Fir"]
    assert "higher: Fir" in render_report(make_feature_collection(ward_no=WARD_CODES, name=names))
    assert "higher: Oak" in render_report(make_feature_collection(code=[2, 4, 1, 3], name=names))
    assert "higher: 4" in render_report(make_feature_collection(ward=[1, 2, 4, 4], name=names))
    assert "in their order" not in issued_warnings.text
    assert "higher: 4" in render_report(make_feature_collection(id=WARD_CODES, name=names))
    assert "to confirm it, add shapes_key='id'" in issued_warnings.text


@pytest.mark.slow
def test_layer_is_selected_by_match_count_or_name():
    write_layer("a.gpkg", layer="blocks", ward=[1, 1, 2, 2, 3, 3, 4, 4])
    write_layer("a.gpkg", layer="parks", park=["Ash", "Oak"])
    write_layer("a.gpkg", layer='wards "2020"', ward=[2, 4, 1, 3])
    assert get_higher_ranks(draw_map("a.gpkg")) == [1]
    write_layer("a.gpkg", layer="2010", ward=[4, 2, 1, 3])
    with raises_error("ambiguous-shape-join", "shapes_key='2010/ward' matches 4"):
        draw_map("a.gpkg")
    assert get_higher_ranks(draw_map("a.gpkg", shapes_key="2010/ward")) == [0]


# Formats


@pytest.mark.parametrize(
    ("file", "expected_rank"),
    [
        ("dup_id.geojson", 4),
        ("collection.geojson", 3),
        ("dotslash.zip", 3),
        ("localcs.zip", 3),
        ("twofolders.zip", 3),
    ],
)
def test_nonstandard_boundary_files(file, expected_rank):
    drawn = draw_map(SHAPES / file)
    assert get_higher_ranks(drawn) == [expected_rank] and len(drawn["Similar"]) == expected_rank


@pytest.mark.parametrize("file", ["latin1.geojson", "utf8_nocpg.zip"])
def test_accented_names_are_decoded(file):
    assert "higher: Doña Ana" in render_report(SHAPES / file, high_key=1)


@pytest.mark.parametrize(
    ("name", "encoding", "has_cpg"),
    [("Łódź", "cp1250", True), ("Łódź", "utf-8", True), ("Œuf’s", "cp1252", False)],
)
def test_shapefile_encoding(name, encoding, has_cpg):
    write_layer("a.shp", encoding=encoding, name=[name, "Oak"])
    if not has_cpg:
        Path("a.cpg").unlink()
    (layer,) = read_layers("a.shp")
    assert layer.properties["name"].tolist() == [name, "Oak"]


@pytest.mark.parametrize(
    ("name", "encoding", "spellings"),
    [
        ("北京", "cp936", ["ANSI 936", "936", "GBK", "CP936", "54936"]),
        ("Łódź Ślą", "iso-8859-2", ["28592", "88592", "ISO 88592", "iso-8859-2"]),
        ("Œuf €", "iso-8859-15", ["28605", "885915"]),
        ("Москва", "cp866", ["OEM 866", "866"]),
        ("Москва", "cp1251", ["ANSI 1251", "\ufeffWindows-1251\r\n"]),
        ("髙島①", "cp932", ["SJIS", "Shift_JIS", "932"]),
        ("Łódź", "utf-8", ["65001", "UTF8", "System", "OEM"]),
    ],
)
def test_code_page_aliases(name, encoding, spellings, caplog):
    write_layer("a.shp", encoding=encoding, name=[name, "Oak"])
    for spelling in spellings:
        write_input_file(spelling, "a.cpg")
        assert read_layers("a.shp")[0].properties["name"].tolist() == [name, "Oak"], spelling
    assert not caplog.text


@pytest.mark.parametrize(
    ("cpg_text", "name", "code_page", "driver"),
    [
        ("OEM", "Doña", 850, 0),
        ("System", "Doña", 1252, 0x57),
        ("", "Šibenik", 1252, 0x57),
        ("OEM", "Москва", 866, 0x65),
    ],
)
def test_unknown_code_page_uses_dbf_header_or_fallback(cpg_text, name, code_page, driver, caplog):
    write_layer("a.shp", encoding=f"cp{code_page}", name=[name, "Oak"])
    table = Path("a.dbf").read_bytes()
    write_input_file(table[:29] + bytes([driver]) + table[30:], "a.dbf")
    write_input_file(cpg_text, "a.cpg")
    assert read_layers("a.shp")[0].properties["name"].tolist() == [name, "Oak"]
    assert (f"code page {code_page}" in caplog.text) == (driver != 0x65)


def test_field_name_is_decoded_when_values_are_ascii():
    write_layer("a.shp", encoding="cp1251", **{"Код": ["Elm", "Oak"]})
    table = Path("a.dbf").read_bytes()
    write_input_file(table[:29] + bytes([201]) + table[30:], "a.dbf")
    Path("a.cpg").unlink()
    assert list(read_layers("a.shp")[0].properties) == ["Код"]


def test_json_dialects():
    shapes = make_feature_collection(ward=[2, 4, 1, 3])
    text, features = json.dumps(shapes), shapes["features"]
    esri = [
        {
            "attributes": feature["properties"],
            "geometry": {"rings": feature["geometry"]["coordinates"]},
        }
        for feature in features
    ]
    for content in (
        text.encode("utf-8-sig"),
        text.encode("utf-16"),
        text[:-2] + "/* by hand */,]}",
        "\n".join(map(json.dumps, features)),
        json.dumps({"spatialReference": {"wkid": 4326}, "features": esri}),
    ):
        assert get_higher_ranks(draw_map(write_input_file(content, "a.json"))) == [1]
    assert get_higher_ranks(draw_map(write_zip(write_input_file(text, "a.geojson")))) == [1]


@pytest.mark.slow
@pytest.mark.parametrize("file", ["us_counties.topojson", "north_carolina.gpkg"])
def test_read_layers_matches_gdal(file):
    path = get_public_data_path(f"maps/{file}")
    layer = read_layers(path)[0]
    layer_metadata, _, wkb_geometries, columns = pyogrio.raw.read(path, layer=layer.name)
    gdal_geometry = shapely.from_wkb(wkb_geometries, on_invalid="fix")
    assert shapely.area(layer.geometry) == pytest.approx(np.nan_to_num(shapely.area(gdal_geometry)))
    for name, values in zip(layer_metadata["fields"], columns, strict=True):
        assert layer.properties[name].astype(values.dtype).tolist() == values.tolist()


def test_geopackage_arcs_are_linearized():
    write_layer("a.gpkg", layer="wards", ward=[1])
    arc = struct.pack("<BII6d", 1, 8, 3, 0, 0, 2, 0, 0, 0)  # a whole circle of radius 1
    blob = b"GP\0\1" + struct.pack("<i", 4326) + struct.pack("<BII", 1, 10, 1) + arc
    with sqlite3.connect("a.gpkg") as database:
        triggers = database.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'")
        for (trigger,) in triggers.fetchall():
            database.execute(f'DROP TRIGGER "{trigger}"')
        database.execute("UPDATE wards SET geom = ?", [blob])
    (layer,) = read_layers("a.gpkg")
    assert shapely.area(layer.geometry) == pytest.approx([np.pi], rel=0.01)


def test_geopackage_write_ahead_log_is_applied():
    write_layer("a.gpkg", layer="wards", ward=WARD_CODES)
    with contextlib.closing(sqlite3.connect("a.gpkg", isolation_level=None)) as editor:
        editor.execute("PRAGMA journal_mode = WAL")
        triggers = editor.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'")
        for (trigger,) in triggers.fetchall():
            editor.execute(f'DROP TRIGGER "{trigger}"')
        editor.execute("UPDATE wards SET ward = 5 - ward")
        editor.execute("BEGIN")
        editor.execute("UPDATE wards SET ward = 0")  # uncommitted
        Path("link.gpkg").symlink_to("a.gpkg")
        before = {path: path.read_bytes() for path in Path().glob("a.*")}
        for path in ("a.gpkg", "link.gpkg", write_zip(*before)):
            assert read_layers(path)[0].properties["ward"].tolist() == ["4", "3", "2", "1"]
        assert before == {path: path.read_bytes() for path in Path().glob("a.*")}


def test_truncated_boundary_file_is_rejected():
    write_layer("a.gpkg", ward=WARD_CODES)
    write_layer("a.shp", ward=WARD_CODES)
    write_zip(*Path().glob("a.*"))
    write_input_file(json.dumps(make_feature_collection(ward=WARD_CODES)), "a.json")
    for name, cause in (
        ("a.gpkg", "truncated"),
        ("a.json", "truncated"),
        ("shapes.zip", "unzipped"),
    ):
        content = Path(name).read_bytes()
        with raises_error("no-polygons", name, cause):
            draw_map(write_input_file(content[: len(content) // 2], name))
    Path("a.dbf").unlink()
    with raises_error("no-polygons", "a.dbf"):
        draw_map("a.shp")


# External references are not followed


def test_external_file_reference_is_not_followed():
    other = Path(
        write_input_file(json.dumps(make_feature_collection(ward=WARD_CODES)), "other.geojson")
    ).resolve()
    vrt_content = (
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{other}</SrcDataSource>'
        "</OGRVRTLayer></OGRVRTDataSource>"
    )
    command = f"gdal vector pipeline ! read {other} ! write --of stream streamed_dataset"
    pipeline = json.dumps({"type": "gdal_streamed_alg", "command_line": command})
    write_layer("a.shp", ward=WARD_CODES)
    for content in (vrt_content, pipeline):
        for name in ("a.shp", "b.json", "c.gpkg"):
            write_input_file(content, name)
            for path in (name, write_zip(name, "a.shx", "a.dbf")):
                with raises_error("no-polygons"):
                    draw_map(path)


def test_virtual_file_system_paths_are_not_interpreted():
    write_layer("b.shp", ward=[4, 3, 2, 1])
    for part in Path().glob("b.*"):
        shutil.copy(part, f"a!{part}")
    write_layer("b.shp", ward=WARD_CODES)
    assert get_higher_ranks(draw_map("a!b.shp")) == [0]
    archive = Path(write_zip(*Path().glob("b.*"))).resolve()
    for name in (f"/vsizip/{archive}/b.shp", f"zip://{archive}!b.shp", archive.as_uri()):
        with raises_error("cannot-open-input"):
            draw_map(name)


def test_crs_file_reference_is_not_followed():
    path = Path(write_input_file("<own> +proj=utm +zone=10 +ellps=GRS80 <>\n", "systems")).resolve()
    wkt = pyproj.CRS(32633).to_wkt("WKT1_GDAL")
    linked = Path(write_input_file(wkt, "linked.wkt")).resolve()
    for crs in (
        {"type": "link", "properties": {"href": linked.as_uri(), "type": "ogcwkt"}},
        {"type": "name", "properties": {"name": str(linked)}},
        {"type": "name", "properties": {"name": f"+init={path}:own"}},
    ):
        (layer,) = read_layers(make_feature_collection(ward=WARD_CODES) | {"crs": crs})
        assert layer.crs is None
    extended = f'{wkt[:-1]},EXTENSION["PROJ4","+init={path}:own"]]'
    assert parse_crs(extended).utm_zone == "33N"


def test_geopackage_views_are_not_executed(caplog):
    write_layer("a.gpkg", layer="wards", ward=WARD_CODES)
    with sqlite3.connect("a.gpkg") as database:
        database.execute("CREATE VIEW shown AS SELECT * FROM wards")
        database.execute("UPDATE gpkg_geometry_columns SET table_name = 'shown'")
    for path in ("a.gpkg", write_zip("a.gpkg")):
        with raises_error("unreadable-shapes", f"{path}:", "'shown'"):
            draw_map(path)
    write_layer("a.gpkg", layer="parks", park=["Ash", "Oak"])
    assert [layer.name for layer in read_layers("a.gpkg")] == ["parks"]
    assert "'shown' are views" in caplog.text


# Projections


def test_matched_non_polygon_shapes_are_reported(issued_warnings):
    geometry = [*make_squares(2), shapely.Point(10, 50), None]
    page = render_report(
        make_feature_collection(geometry, ward=WARD_CODES, name=["Ash", "Oak", "Elm", "Fir"])
    )
    assert (
        "not drawn: 'Elm (3)', 'Fir (4)'" in issued_warnings.text
        and "no shape" not in issued_warnings.text
    )
    assert "not drawn" in page


def test_polygon_is_split_at_antimeridian():
    drawn = draw_map(SHAPES / "world_uncut.geojson")
    (antimeridian_shape,), first = drawn["Higher"], drawn["Similar"][0]
    assert len(antimeridian_shape.geoms) == 2

    def compute_spherical_area(degrees_wide, south, north):
        return degrees_wide * (np.sin(np.radians(north)) - np.sin(np.radians(south)))

    expected = compute_spherical_area(40, 60, 70) / compute_spherical_area(20, 55, 75)
    assert antimeridian_shape.area / first.area == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("west", [-180, 0])
def test_polar_cap_and_longitudes_up_to_360(west):
    cap = shapely.Polygon([(longitude, -60) for longitude in range(west, west + 360, 10)])
    boxes = [shapely.box(170, 0, 190, 30), shapely.box(0, 0, 20, 30), shapely.box(80, 0, 100, 30)]
    drawn = draw_map(make_feature_collection([*boxes, cap], ward=WARD_CODES))
    box_area = drawn["Similar"][1].area
    assert shapely.area(drawn["Similar"]) == pytest.approx([box_area] * 3, rel=0.03)
    expected = 360 * (1 - np.sin(np.radians(60))) / (20 * np.sin(np.radians(30)))
    assert drawn["Higher"][0].area / box_area == pytest.approx(expected, rel=0.03)


def test_y_axis_is_inverted_only_for_screen_coordinates():
    def is_on_top(shapes):
        drawn = draw_map(shapes)
        return drawn["Higher"][0].centroid.y > drawn["Similar"][0].centroid.y

    topology = json.loads((SHAPES / "screen.topojson").read_text())
    arcs = np.array(topology["arcs"])
    assert is_on_top(topology)
    assert not is_on_top(topology | {"arcs": (1000 * arcs).tolist()})
    assert not is_on_top(topology | {"arcs": arcs[:, ::-1].tolist()})


def get_atlas_path(name):
    path = Path(os.environ.get("FABTABLES_TEST_NODE_MODULES", "node_modules"), name)
    if not path.exists():
        pytest.skip(f"FABTABLES_TEST_NODE_MODULES has no {name}")
    return path


def test_us_atlas_and_world_atlas():
    states = get_atlas_path("us-atlas/states-albers-10m.json")
    drawn = draw_map(states, ["Maine", "Florida"], "Maine")
    assert drawn["Higher"][0].centroid.y > drawn["Similar"][0].centroid.y

    world = get_atlas_path("world-atlas/countries-110m.json")
    drawn = draw_map(world, ["Russia", "Brazil", "Australia"], "Russia")
    brazil = max(shapely.area(drawn["Similar"]))
    assert drawn["Higher"][0].area / brazil == pytest.approx(17.1 / 8.5, rel=0.05)  # million km²


def test_multipart_shape_spans_several_insets():
    alaska, hawaii = shapely.box(-160, 60, -145, 68), shapely.box(-156, 19, -155, 20)
    west = shapely.MultiPolygon([hawaii, alaska, shapely.box(-120, 35, -110, 45)])
    drawn = draw_map(
        make_feature_collection([west, shapely.box(-90, 35, -80, 45)], ward=[4, 9]), [4, 9]
    )
    assert len(drawn["Higher"][0].geoms) == 3

-- Selecting and parsing users' columns, with the same rules as fabtables/_validation.

CREATE MACRO fabtables_get_headers(p_table) AS TABLE
SELECT list(lower(trim(header))) AS headers, list(header) AS original_headers,
    -- Internal columns have this prefix, and a user's column would shadow one.
    'rename the column ' || min(header) FILTER (starts_with(lower(header), 'fabtables_'))
        || ': names that start with fabtables_ are reserved' AS reserved_name_error
FROM (SELECT count(COLUMNS(*)) FROM (FROM query_table(p_table) LIMIT 0))
UNPIVOT (zero FOR header IN (COLUMNS(*)));

CREATE MACRO fabtables_matches_header(name, header) AS
lower(trim(name)) = lower(header::VARCHAR) OR name = 'fabtables_sentinel';

CREATE MACRO fabtables_is_prior_column(name) AS lower(trim(name)) IN ('mu', 'tau2');

CREATE MACRO fabtables_is_test_column(name) AS
lower(trim(name)) IN ('fab_benchmark', 'fab_p', 'fab_q', 'fab_versus');

-- The interval columns, and the benchmark test's columns, which are valid only with that interval.
CREATE MACRO fabtables_is_result_column(name) AS
lower(trim(name)) IN ('fab_lower', 'fab_upper', 'fab_source', 'fab_note')
    OR fabtables_is_test_column(name);

-- True for the classical limits of a table that has intervals, which were computed at that table's
-- level. `headers` lists all its columns: inside COLUMNS(), * expands to that list.
CREATE MACRO fabtables_is_stale_classical_column(name, headers) AS
CASE WHEN lower(trim(name)) IN ('classical_lower', 'classical_upper')
    THEN list_contains(list_transform(headers, lambda header: lower(trim(header))), 'fab_lower')
    ELSE false END;

-- Returns the column name that `argument` selects. A VARCHAR argument is a column name, even
-- '2020'. `default_header` applies only if `argument` and its alternative `other_argument` are both
-- NULL.
CREATE MACRO fabtables_resolve_header(argument, other_argument, default_header) AS
CASE
    WHEN argument IS NULL AND other_argument IS NULL THEN default_header
    WHEN typeof(argument) = 'VARCHAR' THEN argument::VARCHAR
END;

CREATE MACRO fabtables_normalize_text(text) AS
translate(trim(text::VARCHAR), '０１２３４５６７８９．－−±', '0123456789.--');

CREATE MACRO fabtables_parse_double(cell) AS
CASE WHEN typeof(cell) = 'VARCHAR'
    THEN coalesce(TRY_CAST(cell AS DOUBLE), TRY_CAST(fabtables_normalize_text(cell) AS DOUBLE))
    WHEN typeof(cell) = 'INTERVAL' THEN epoch(TRY_CAST(cell::VARCHAR AS INTERVAL)) / 86400
    ELSE TRY_CAST(cell AS DOUBLE) END;

-- Returns the first of the cells that match a header. The last is always fabtables_sentinel, which
-- is NULL and matches every header.
CREATE MACRO fabtables_get_first_field(cells) AS struct_extract(cells, 1);

-- Returns `argument` if it is numeric, and otherwise the `cell` of the column that it names.
CREATE MACRO fabtables_resolve_value(argument, cell) AS
coalesce(CASE WHEN typeof(argument) <> 'VARCHAR' THEN TRY_CAST(argument AS DOUBLE) END, cell);

-- Returns NULL for NaN and for the Census Bureau's missing-value codes.
CREATE MACRO fabtables_nullify_missing(x) AS
CASE WHEN NOT isnan(x) AND (x > -2e8 OR -x / 111111111 NOT IN (2, 3, 5, 6, 8, 9)) THEN x END;

-- Returns a label's comparison key, which ignores case and is the same for 7, 7.0 and 007.
CREATE MACRO fabtables_normalize_label(label) AS
regexp_replace(lower(fabtables_normalize_text(label)), '^0*(\d+)(\.0*)?$', '\1');

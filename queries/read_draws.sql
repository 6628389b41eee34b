-- fab_read_draws: one variable of Stan's CSV files as rows of (draw, element, value).
-- fabtables/_io/draws/stan_csv.py has the same rules for the rows that are not draws.
--
-- Each line is read as one VARCHAR, because DuckDB takes seconds to plan a scan of thousands of
-- columns. The files are read twice, so that no step holds them in memory.

-- Returns the index in a column name such as theta[2,1], theta.2.1 or theta[Ohio], or NULL if the
-- column is not an element of `variable`. R's read.csv turns theta[1] into theta.1. with a final dot.
CREATE MACRO fabtables_parse_element(name, variable) AS
CASE WHEN starts_with(name, variable) THEN CASE
    WHEN regexp_full_match(name[length(variable) + 1:], '\[.+\]') THEN name[length(variable) + 2:-2]
    WHEN regexp_full_match(name[length(variable) + 1:], '(\.\d+)+\.?')
        THEN replace(trim(name[length(variable) + 1:], '.'), '.', ',')
END END;

-- Returns every line of the files. A row is a line that is neither blank nor a comment.
CREATE MACRO fabtables_read_lines(p_files) AS TABLE
SELECT filename, line, coalesce(regexp_matches(line, '^\s*[^#\s]'), false) AS is_row
FROM read_csv(p_files, columns = {'line': 'VARCHAR'}, auto_detect = false, header = false,
    delim = chr(1), quote = '', escape = '', filename = true, hive_partitioning = false,
    max_line_size = 16000000, buffer_size = 32000000);

-- Adds row_index, which numbers the rows consecutively across the files. This uses one thread.
CREATE MACRO fabtables_number_rows(p_files) AS TABLE
SELECT *, (sum(is_row::INTEGER) OVER (ROWS UNBOUNDED PRECEDING))::BIGINT AS row_index
FROM fabtables_read_lines(p_files);

CREATE MACRO fabtables_get_stan_setting(comments, name) AS
nullif(regexp_extract(comments, '(?m)^#\s*' || name || '\s*=\s*(\w+)', 1), '');

CREATE MACRO fabtables_count_thinned_draws(comments, iteration_count) AS
ceil(iteration_count::DOUBLE / coalesce(fabtables_get_stan_setting(comments, 'thin')::DOUBLE, 1));

-- Returns one row for each file: its header, its rows' hashes, and its draws' range of row_index.
CREATE MACRO fabtables_read_chains(p_files, p_warmup_rows) AS TABLE
WITH fabtables_file_contents AS (
    SELECT filename, min(row_index) FILTER (is_row) AS header_index, max(row_index) AS last_index,
        arg_min(line, row_index) FILTER (is_row) AS header,
        coalesce(string_agg(line, chr(10) ORDER BY row_index ASC) FILTER (NOT is_row), '') AS comments,
        max(row_index) FILTER (starts_with(line, '# Adaptation terminated')) AS adaptation_index,
        max(row_index) FILTER (NOT is_row) AS last_comment_index,
        sum(strlen(line)) AS byte_count, count(*) AS line_count,
        list(hash(filename, line) ORDER BY row_index ASC) FILTER (is_row) AS row_hashes
    FROM fabtables_number_rows(p_files) GROUP BY filename
), fabtables_settings AS (
    SELECT *, fabtables_get_stan_setting(comments, 'stan_version_major') IS NOT NULL AS is_stan_file,
        fabtables_get_stan_setting(comments, 'stan_version_minor')::INTEGER AS minor_version,
        coalesce(fabtables_get_stan_setting(comments, 'method'), CASE
            WHEN contains(comments, 'Point Estimate Generated') THEN 'optimize'
            WHEN is_stan_file AND contains(header, 'log_g__') THEN 'variational' ELSE 'sample' END)
            AS stan_method,
        -- RStan's settings are iter and warmup, and its iter includes the warm-up.
        fabtables_get_stan_setting(comments, '(?:num_)?warmup')::BIGINT AS warmup_iterations,
        coalesce(fabtables_get_stan_setting(comments, 'num_samples')::BIGINT,
            fabtables_get_stan_setting(comments, 'iter')::BIGINT - warmup_iterations)
            AS sampling_iterations
    FROM (SELECT filename, size FROM read_blob(p_files))
    LEFT JOIN fabtables_file_contents USING (filename)
), fabtables_draw_ranges AS (
    SELECT *, (header_index + 1 + CASE
            WHEN p_warmup_rows IS NOT NULL THEN p_warmup_rows
            WHEN stan_method = 'variational' THEN 1  -- the approximation's mean
            WHEN adaptation_index IS NOT NULL THEN adaptation_index - header_index
            WHEN fabtables_get_stan_setting(comments, 'save_warmup') IN ('1', 'true')
                AND lower(fabtables_get_stan_setting(comments, 'algorithm'))
                    IS DISTINCT FROM 'fixed_param'
                THEN fabtables_count_thinned_draws(comments, coalesce(warmup_iterations, 0))
            ELSE 0 END)::BIGINT AS first_index,
        greatest(last_index - first_index + 1, 0) AS draw_count,
        CASE
            WHEN starts_with(stan_method, 'sampl')
                THEN fabtables_count_thinned_draws(comments, sampling_iterations)
            WHEN stan_method = 'variational'
                THEN fabtables_get_stan_setting(comments, 'output_samples')::BIGINT
            WHEN stan_method = 'laplace' THEN fabtables_get_stan_setting(comments, 'draws')::BIGINT
        END::BIGINT AS expected_count
    FROM fabtables_settings
)
SELECT filename, header, row_hashes, first_index, last_index, draw_count, CASE
    WHEN starts_with(stan_method, 'optim')
        THEN 'is optimiser output, which contains no draws. Sample the model, or use its laplace or '
            || 'pathfinder method'
    WHEN draw_count = 0 THEN 'is truncated: it ends before its first draw. Rerun the chain'
    WHEN draw_count <> expected_count
        THEN CASE WHEN draw_count < expected_count THEN 'is truncated' ELSE 'is not one chain' END
            || ': its settings specify ' || expected_count || ' draws after warm-up, and it has '
            || draw_count || '. Rerun the chain, or omit it'
    -- The size is that of the lines with a separator, LF or CRLF, after all but the last.
    WHEN is_stan_file AND last_comment_index < last_index
        AND size - byte_count IN (line_count - 1, 2 * (line_count - 1))
        THEN 'is truncated: its last line is incomplete. Rerun the chain, or omit it'
    WHEN stan_method = 'generate_quantities' AND p_warmup_rows IS NULL
        AND coalesce(minor_version, 0) < 36
        THEN 'was generated from a fit, and includes any warm-up that the fit saved. '
            || 'Pass the number of those rows in each file, as in warmup_rows := 0'
END AS error_message
FROM fabtables_draw_ranges;

CREATE MACRO fab_read_draws(files, variable := 'theta', warmup_rows := NULL) AS TABLE
WITH fabtables_chains AS (
    SELECT *, (sum(draw_count) OVER (ORDER BY last_index ASC) - last_index)::BIGINT AS draw_offset
    FROM fabtables_read_chains(files, warmup_rows)
), fabtables_chain_set AS (
    SELECT list({'filename': filename, 'first_index': first_index, 'last_index': last_index,
            'draw_offset': draw_offset}) AS chains,
        flatten(list(row_hashes ORDER BY last_index ASC)) AS row_hashes,
        min(filename) AS first_filename, arg_min(header, filename) AS first_header,
        coalesce(min(filename || ' ' || error_message), CASE WHEN min(header) <> max(header)
            THEN arg_min(filename, header) || ' and ' || arg_max(filename, header)
                || ' have different columns, so they are not chains of one fit' END) AS error_message
    FROM fabtables_chains
), fabtables_column_names AS (
    SELECT *, list_transform(
        regexp_extract_all(first_header || ',', '((?:"[^"]*"|\[[^\]]*\]|[^,])*),', 1),
        lambda name: trim(name, '" ')) AS names
    FROM fabtables_chain_set
), fabtables_column_elements AS (
    -- A scalar is its own element 1.
    SELECT *, list_transform(names, lambda name:
            CASE WHEN name = variable THEN '1' ELSE fabtables_parse_element(name, variable) END)
        AS column_elements
    FROM fabtables_column_names
), fabtables_selection AS MATERIALIZED (
    SELECT chains, row_hashes, column_elements, len(names) AS column_count,
        -- The search for a hash is linear, hence the limit.
        list_unique(row_hashes) = len(row_hashes) AND len(row_hashes) <= 20000 AS is_hashable
    FROM fabtables_column_elements
    WHERE CASE
        WHEN warmup_rows < 0 THEN error('fab_read_draws: warmup_rows must be 0 or more')
        WHEN error_message IS NOT NULL THEN error('fab_read_draws: ' || error_message)
        WHEN list_contains(names, '.log_weight')
            THEN error('fab_read_draws: the draws have a .log_weight. Resample them first')
        WHEN list_count(column_elements) = 0
            THEN error('fab_read_draws: ' || first_filename || ' has no variable '
                || coalesce(variable, 'NULL') || '. Set variable to one of ' || array_to_string(
                    list_sort(list_distinct(list_transform(
                        list_filter(names, lambda name: NOT ends_with(name, '__')),
                        lambda name: regexp_replace(name, '(\[.*|[.\d]*\.\d+\.?)$', ''))))[:40], ', '))
        ELSE true END
), fabtables_numbered_rows AS (
    -- Finding a row's index by its hash lets all threads parse the rows. One branch is empty. A
    -- cross product with one row streams the lines, whereas a join could materialize them.
    SELECT filename, line, s.* EXCLUDE (row_hashes),
        list_position(row_hashes, hash(filename, line)) AS row_index
    FROM fabtables_read_lines(files), fabtables_selection AS s WHERE is_row AND is_hashable
    UNION ALL
    SELECT filename, line, s.* EXCLUDE (row_hashes), row_index
    FROM fabtables_number_rows(files), fabtables_selection AS s WHERE is_row AND NOT is_hashable
), fabtables_draw_lines AS (
    SELECT *, row_index + list_filter(chains, lambda chain:
        row_index BETWEEN chain.first_index AND chain.last_index)[1].draw_offset AS draw
    FROM fabtables_numbered_rows
), fabtables_draw_fields AS (
    SELECT *, string_split(line, ',') AS fields FROM fabtables_draw_lines WHERE draw IS NOT NULL
), fabtables_draw_text AS (
    SELECT filename, draw, unnest(column_elements) AS element, unnest(CASE
        WHEN len(fields) = column_count THEN fields
        ELSE error('fab_read_draws: ' || filename || ' is truncated or damaged: a line has '
            || len(fields) || ' fields, and the header has ' || column_count
            || '. Rerun the chain, or omit it') END) AS field
    FROM fabtables_draw_fields
)
SELECT draw, element, coalesce(TRY_CAST(field AS DOUBLE),
    error('fab_read_draws: ' || filename || ' has ''' || field || ''' for ' || variable || '['
        || element || '], which is not a number')) AS value
FROM fabtables_draw_text WHERE element IS NOT NULL;

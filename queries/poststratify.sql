-- The two inputs of fab_summarize, and the sums of the draws over each area's cells.

CREATE MACRO fabtables_logit(p) AS CASE WHEN p > 0 AND p < 1 THEN ln(p / (1 - p)) END;

-- Non-numeric text becomes -1, which fails validation. NULL would be accepted as a blank.
CREATE MACRO fabtables_parse_count(cell) AS
CASE WHEN fabtables_parse_double(cell) IS NULL AND trim(cell::VARCHAR) NOT IN ('', 'NA', '.')
    THEN -1 ELSE fabtables_nullify_missing(fabtables_parse_double(cell)) END;

-- Returns an element's comparison key, which is the same for 7, 007, theta[7] and theta.7. The
-- first case spares millions of draws the regular expressions.
CREATE MACRO fabtables_normalize_element(element, variable) AS
CASE WHEN element >= '1' AND element < ':' AND NOT contains(element, '.') AND NOT contains(element, ' ')
    THEN element
    ELSE fabtables_normalize_label(
        replace(coalesce(fabtables_parse_element(element, variable), element), ', ', ',')) END;

-- Returns one validated row for each row of `p_source`, which has fabtables_id and
-- fabtables_sentinel. An area is a domain in a group, and area_id is the id of its first row.
CREATE MACRO fabtables_read_cells(
    p_source, p_headers, p_variable, p_element, p_domain, p_population, p_n, p_y, p_weight,
    p_benchmark, p_group_by
) AS TABLE
WITH fabtables_raw_cells AS (
    SELECT fabtables_id AS id,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_element)))) AS input_element,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_domain)))) AS input_domain,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_population)))) AS input_population,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_n)))) AS input_n,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_y)))) AS input_y,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_weight)))) AS input_weight,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_benchmark)))) AS input_benchmark,
        row(*COLUMNS(lambda c: fabtables_matches_any_header(c, p_group_by))) AS group_values
    FROM query_table(p_source)
), fabtables_optional_columns AS (
    SELECT list_contains(headers, lower(p_population)) AS has_population,
        list_contains(headers, lower(p_weight)) AS has_weight,
        list_contains(original_headers, p_n) AS is_n_exact
    FROM query_table(p_headers)
), fabtables_parsed_cells AS (
    SELECT id, group_id, g.error_message AS group_error, has_population, is_n_exact,
        input_element::VARCHAR AS element,
        fabtables_normalize_element(element, p_variable) AS element_key,
        fabtables_normalize_label(fabtables_parse_label(input_domain)) AS domain_key,
        CASE WHEN has_population THEN fabtables_parse_count(input_population) ELSE 1 END
            AS population,
        fabtables_parse_count(input_n) AS n, fabtables_parse_count(input_y) AS y,
        CASE WHEN has_weight THEN fabtables_parse_count(input_weight) ELSE 1 END AS u,
        fabtables_nullify_missing(fabtables_parse_double(input_benchmark)) AS cell_benchmark
    FROM fabtables_optional_columns, fabtables_raw_cells AS r
    JOIN fabtables_assign_groups(p_source, p_group_by) AS g
        ON g.group_values IS NOT DISTINCT FROM r.group_values
), fabtables_compared_cells AS (
    SELECT *, min(id) OVER fabtables_area AS area_id,
        first(cell_benchmark) OVER fabtables_area AS area_benchmark,
        count(*) OVER (PARTITION BY element_key) AS element_row_count,
        -- SQL identifiers ignore case, so a population column named N would be read as the sample
        -- size n.
        has_population AND NOT is_n_exact AND bool_and(population = n) OVER () AS is_n_ambiguous
    FROM fabtables_parsed_cells
    WINDOW fabtables_area AS (PARTITION BY domain_key, group_id)
)
-- Respondents in a cell with a population of 0 are excluded from every sum.
SELECT id, area_id, group_id, domain_key, element, element_key, cell_benchmark, has_population,
    coalesce(TRY_CAST(element_key AS BIGINT), id) AS sort_index, population,
    CASE WHEN population > 0 THEN coalesce(n, 0) ELSE 0 END AS trials,
    CASE WHEN trials > 0 THEN y ELSE 0 END AS successes,
    CASE WHEN trials > 0 THEN population ELSE 0 END AS observed,
    CASE WHEN trials > 0 THEN u ELSE 0 END AS weight
FROM fabtables_compared_cells
WHERE CASE
    WHEN is_n_ambiguous
        THEN error('fab_summarize: the column N would be taken for the sample size n. Rename it')
    WHEN element IS NULL THEN error('fab_summarize: row ' || id || ' of the cells has no element')
    WHEN element_row_count > 1
        THEN error('fab_summarize: cells needs one row for each element of ' || p_variable
            || ', and has ' || element_row_count || ' for element ' || element)
    WHEN domain_key IS NULL THEN error('fab_summarize: element ' || element || ' has no domain')
    WHEN group_id IS NULL THEN error('fab_summarize: in element ' || element || ', ' || group_error)
    WHEN NOT has_population AND id <> area_id
        THEN error('fab_summarize: the domain ' || domain_key || ' has several rows. If they are '
            || 'cells, name their weights with population_count. If they are groups, name their '
            || 'columns with group_by')
    WHEN (
        population >= 0 AND isfinite(population + coalesce(n, 0))
        AND coalesce(y, CASE WHEN n > 0 THEN -1 ELSE 0 END) BETWEEN 0 AND coalesce(n, 0)
    ) IS NOT TRUE
        THEN error('fab_summarize: element ' || element
            || ' needs a population of 0 or more, and y from 0 to n')
    WHEN n > 0 AND population > 0 AND (u > 0 AND isfinite(u)) IS NOT TRUE
        THEN error('fab_summarize: element ' || element || ' needs a respondent_weight above 0')
    WHEN cell_benchmark NOT BETWEEN 0 AND 1
        THEN error('fab_summarize: the benchmark column ' || p_benchmark
            || ' must be from 0 to 1; got ' || cell_benchmark)
    WHEN cell_benchmark IS DISTINCT FROM area_benchmark
        THEN error('fab_summarize: the benchmark column ' || p_benchmark
            || ' has several values in the domain ' || domain_key)
    ELSE true
END;

-- Returns the regular expression for fabtables_sentinel and the columns of wide draws. In DuckDB 2.0,
-- COLUMNS with a lambda takes time that is quadratic in the number of matches.
CREATE MACRO fabtables_get_wide_pattern(variable) AS
'^(fabtables_sentinel|' || regexp_escape(variable) || '(\[.+\]|(\.\d+)+\.?))$';

-- Returns rows of (draw_hash, element, value) from wide or long draws. The draws are wide if any
-- column is an element of `p_variable`.
--
-- Wide draws have thousands of columns, which are slow to plan, so `p_draws` is referenced once.
-- Long draws have millions of rows, which must not be materialized. So the checks and the branches
-- depend only on the types of arrays of column names, which the planner evaluates once.
CREATE MACRO fabtables_unpivot_draws(p_draws, p_variable, p_draw, p_element, p_value) AS TABLE
WITH fabtables_draw_columns AS (
    SELECT array_value(UNPACK(alias(COLUMNS(fabtables_get_wide_pattern(p_variable))))) AS wide_names,
        list_transform([UNPACK(alias(COLUMNS(fabtables_get_wide_pattern(p_variable))))],
            lambda name: fabtables_parse_element(name, p_variable)) AS wide_elements,
        [UNPACK(TRY_CAST(COLUMNS(fabtables_get_wide_pattern(p_variable)) AS DOUBLE))] AS wide_values,
        [UNPACK(TRY_CAST(COLUMNS('^(log_[pg]__|fabtables_sentinel)$') AS DOUBLE))] AS log_densities,
        fabtables_get_first_field(row(*COLUMNS('^(stepsize__|fabtables_sentinel)$'))) AS step_size,
        array_value(UNPACK(alias(COLUMNS('^(\.log_weight|fabtables_sentinel)$')))) AS weight_names,
        array_value(UNPACK(alias(COLUMNS(lambda c: fabtables_matches_any_header(
            c, p_draw || [lower(p_element), lower(p_value)]))))) AS long_names,
        hash(*COLUMNS(lambda c: fabtables_matches_any_header(c, p_draw))) AS draw_hash,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_element)))) AS long_element,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, p_value)))) AS long_value
    FROM (SELECT *, NULL AS fabtables_sentinel FROM query_table(p_draws))
), fabtables_checked_columns AS (
    FROM fabtables_draw_columns WHERE CASE
        WHEN typeof(weight_names) <> 'VARCHAR[1]'
            THEN error('fab_summarize: the draws have a .log_weight. Resample them first')
        WHEN typeof(wide_names) = 'VARCHAR[1]'
            AND typeof(long_names) <> 'VARCHAR[' || len(p_draw) + 3 || ']'
            THEN error('fab_summarize: ' || p_draws || ' has neither wide columns such as '
                || p_variable || '[1], nor the long columns '
                || array_to_string(p_draw || [p_element, p_value], ', ')
                || '. Set variable for wide draws, or draw, draw_element and value for long ones')
        ELSE true END
), fabtables_wide_rows AS (
    -- The first row of a variational fit is its mean, and has log_p__ = log_g__ = 0.
    SELECT row_number() OVER () AS row_index, wide_elements, wide_values,
        list_filter(log_densities, lambda density: density IS NOT NULL) = [0, 0] AS is_mean_row,
        bool_and(is_mean_row) OVER () AS are_all_mean_rows,
        count(DISTINCT step_size) OVER () AS step_size_count, count(*) OVER () AS row_count
    FROM fabtables_checked_columns WHERE typeof(wide_names) <> 'VARCHAR[1]'
)
SELECT hash(row_index) AS draw_hash, unnest(wide_elements[:-2]) AS element,
    unnest(wide_values[:-2]) AS value
FROM fabtables_wide_rows
WHERE CASE
    -- After warm-up a chain has one step size, or with jitter a different one in every row.
    WHEN step_size_count BETWEEN greatest(10, row_count * 0.05) AND row_count * 0.95
        THEN error('fab_summarize: stepsize__ varies, so the draws include warm-up. Read Stan''s '
            || 'files with fab_read_draws, which drops it')
    ELSE NOT is_mean_row OR are_all_mean_rows END
UNION ALL
SELECT draw_hash, long_element::VARCHAR, TRY_CAST(long_value AS DOUBLE)
FROM fabtables_checked_columns WHERE typeof(wide_names) = 'VARCHAR[1]'
UNION ALL
-- This has no rows, but a huge estimated cardinality. The planner cannot estimate that of an unnest,
-- and would otherwise build the hash table of a join on the draws.
(SELECT NULL, NULL, NULL FROM range(1000000000) LIMIT (SELECT 0));

CREATE MACRO fabtables_format_integer_draws_error(variable) AS
'fab_summarize: the draws of ' || variable || ' are whole numbers, so they are predictions of '
    || 'outcomes, and not rates. In R, use posterior_epred in place of posterior_predict';

-- Returns two sets of sums from one pass over the rows of fabtables_unpivot_draws: a row for each
-- cell, whose area_id is NULL, and a row for each area in each draw, whose id is NULL.
CREATE MACRO fabtables_sum_draws(p_draws, p_cells, p_variable, p_scale) AS TABLE
WITH fabtables_matches AS (
    SELECT d.*, id, area_id, population, trials, weight
    FROM query_table(p_draws) AS d LEFT JOIN query_table(p_cells) AS c
        ON c.element_key = fabtables_normalize_element(d.element, p_variable)
), fabtables_cell_rates AS (
    SELECT draw_hash, id, area_id, population, trials, weight, CASE
        WHEN id IS NULL THEN error('fab_summarize: cells needs one row for each element of '
            || p_variable || ', and has none for element ' || coalesce(element, 'NULL'))
        WHEN p_scale <> 'logit' AND value BETWEEN 0 AND 1 THEN value
        WHEN isfinite(value) IS NOT TRUE
            THEN error('fab_summarize: element ' || element || ' has a missing or infinite draw')
        WHEN p_scale = 'logit' THEN 1 / (1 + exp(-value))
        WHEN value = round(value) THEN error(fabtables_format_integer_draws_error(p_variable))
        ELSE error('fab_summarize: element ' || element || ' has draws outside [0, 1]. '
            || 'If they are logits, add scale := ''logit''')
    END AS rate
    FROM fabtables_matches
), fabtables_cell_terms AS (
    SELECT id, area_id, draw_hash, population * rate AS population_term, trials * rate AS sample_term,
        weight * sample_term AS weighted_term,
        least(greatest(ln((rate + 1e-300) / (1 - rate + 1e-300)), -30), 30) AS cell_logit,
        rate * (1 - rate) = 0 AS is_integer
    FROM fabtables_cell_rates
)
SELECT id, area_id, draw_hash, sum(population_term) AS population_sum, sum(sample_term) AS s,
    sum(weighted_term) AS weighted_s, sum(cell_logit) AS logit_sum,
    bool_and(is_integer) AS are_integers, count(*) AS draw_count,
    bit_xor(draw_hash) AS draw_checksum
FROM fabtables_cell_terms GROUP BY GROUPING SETS ((id), (area_id, draw_hash));

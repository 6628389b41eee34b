-- Effective sample sizes from a published se or moe, as in fabtables/_validation/area_inputs.py.

-- Returns the rows of fabtables_inputs with effective_size and size_error_message. `p_name` is se
-- or moe.
CREATE MACRO fabtables_compute_effective_sizes(p_rows, p_name, p_level, p_per) AS TABLE
WITH fabtables_z AS MATERIALIZED (
    SELECT fabtables_compute_z(p_level) AS z
), fabtables_margins AS (
    SELECT *, input_estimate IN (0, 1) AS is_boundary,
        input_se_or_moe / p_per * CASE p_name WHEN 'se' THEN z ELSE 1 END AS margin
    FROM query_table(p_rows), fabtables_z
)
SELECT *, 1 AS denominator,
    CASE
        WHEN margin <= 0 THEN NULL
        WHEN is_boundary
            THEN ln((1 - p_level) / 2) / ln(1 - CASE WHEN margin > 0.999 THEN 0.999 ELSE margin END)
        ELSE input_estimate * (1 - input_estimate) * pow(z / margin, 2)
    END AS effective_size,
    CASE
        WHEN input_estimate IS NULL THEN 'estimate is missing or not a number'
        WHEN input_estimate NOT BETWEEN 0 AND 1 THEN NULL
        WHEN margin IS NULL THEN p_name || ' is missing or not a number'
        WHEN margin <= 0 THEN p_name || ' must be above 0'
    END AS size_error_message
FROM fabtables_margins;

-- Returns the intervals with n_eff. An interval at an estimate of 0 or 100% is widened to contain
-- the published one.
CREATE MACRO fabtables_widen_to_margins(p_intervals, p_sizes, p_per) AS TABLE
WITH fabtables_intervals_with_margins AS (
    SELECT *, is_boundary AND fab_lower IS NOT NULL AS is_widened
    FROM query_table(p_intervals) JOIN query_table(p_sizes) USING (id)
)
SELECT id, CASE WHEN fab_source <> 'invalid' THEN effective_size END AS n_eff,
    CASE WHEN is_widened THEN greatest(least(fab_lower, p_per * (input_estimate - margin)), 0)
        ELSE fab_lower END AS fab_lower,
    CASE WHEN is_widened THEN least(greatest(fab_upper, p_per * (input_estimate + margin)), p_per)
        ELSE fab_upper END AS fab_upper,
    fab_source,
    CASE WHEN is_widened
        THEN 'at 0 or 100%, n_eff comes from the margin, and the interval holds the published one'
        ELSE fab_note END AS fab_note
FROM fabtables_intervals_with_margins;

-- The Census Bureau has a moe code for a controlled estimate, which has no sampling error. Both
-- limits then equal the estimate.
CREATE MACRO fabtables_apply_controlled_estimates(p_intervals, p_cells, p_measure, p_per) AS TABLE
WITH fabtables_controlled_values AS (
    SELECT id, fabtables_nullify_missing(fabtables_parse_double(input_estimate)) AS controlled_value
    FROM query_table(p_cells)
    WHERE regexp_matches(trim(input_se_or_moe::VARCHAR), '^(\*{5}|-555555555(\.0*)?)$')
        AND (p_measure = 'mean' OR controlled_value BETWEEN 0 AND p_per)
)
SELECT i.* REPLACE (
    coalesce(controlled_value, fab_lower) AS fab_lower,
    coalesce(controlled_value, fab_upper) AS fab_upper,
    CASE WHEN controlled_value IS NULL THEN fab_source ELSE 'exact' END AS fab_source,
    CASE WHEN controlled_value IS NULL THEN fab_note
        ELSE 'the estimate is controlled, and so has no sampling error' END AS fab_note)
FROM query_table(p_intervals) AS i LEFT JOIN fabtables_controlled_values USING (id);

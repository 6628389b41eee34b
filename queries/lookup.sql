-- Takes rows of (id, n, estimate, mu, tau2, anchor_low, anchor_high, error_message), and returns
-- each with (lower, upper, source, note). n is NULL in a row with an error_message. The caller
-- computes the rows whose source is 'exact' and whose limits are NULL. An infinite tau2 selects the
-- classical, equal-tailed interval. Only the tail methods use the anchor, which may be NULL.
--
-- The branch for the tail methods has no filter. DuckDB estimates each filter's selectivity as 20%,
-- and would then build the hash joins on the caller's large table instead of the small stored ones.
CREATE MACRO fabtables_look_up_intervals(
    p_rows, p_method, p_penalty, p_level, p_tolerance, p_fallback
) AS TABLE
WITH fabtables_with_stored_limits AS (
    SELECT r.*, e.lower AS stored_lower, e.upper AS stored_upper
    FROM query_table(p_rows) AS r
    LEFT JOIN (
        FROM fabtables_endpoints WHERE method = p_method AND penalty = p_penalty AND level = p_level
    ) AS e ON e.estimate = r.estimate AND e.mu = r.mu AND e.tau2 = r.tau2
        -- The stored limits are unanchored.
        AND e.n = CASE WHEN r.anchor_low IS NULL OR NOT fabtables_is_tail_method(p_method)
            THEN r.n END
), fabtables_tail_limits AS (
    -- For a tail method, the nearest fallback is the interpolated interval with no bound on its
    -- error.
    SELECT input_row.*, lower, upper, note, CASE
        WHEN error <= p_tolerance AND p_tolerance > 0 THEN 'interpolated'
        WHEN p_fallback = 'nearest' AND lower IS NOT NULL THEN 'nearest'
    END AS interval_source
    FROM fabtables_compute_tail_limits('fabtables_with_stored_limits', p_method, p_level)
), fabtables_unstored_rows AS (
    SELECT id, n, estimate, mu, tau2 FROM fabtables_with_stored_limits
    WHERE stored_lower IS NULL AND n > 0 AND isfinite(tau2)
), fabtables_interpolated_limits AS (
    SELECT id, lower, upper, 'interpolated' AS interval_source
    FROM fabtables_interpolate_cells('fabtables_unstored_rows', p_method, p_penalty, p_level)
    WHERE error <= p_tolerance AND p_tolerance > 0
), fabtables_remaining_rows AS (
    FROM fabtables_unstored_rows ANTI JOIN fabtables_interpolated_limits USING (id)
    WHERE p_fallback = 'nearest'
), fabtables_grid_limits AS (
    SELECT r.*, f.lower, f.upper, NULL::VARCHAR AS note, f.interval_source
    FROM fabtables_with_stored_limits AS r
    LEFT JOIN (
        FROM fabtables_interpolated_limits
        UNION ALL
        SELECT *, 'nearest'
        FROM fabtables_invert_nearest_curve(
            'fabtables_remaining_rows', p_method, p_penalty, p_level)
        UNION ALL
        SELECT *, 'exact'
        FROM fabtables_compute_classical_limits('fabtables_with_stored_limits', p_method, p_level)
    ) AS f USING (id)
), fabtables_with_source AS (
    SELECT *, CASE
        WHEN error_message IS NOT NULL THEN 'invalid'
        WHEN stored_lower IS NOT NULL THEN 'table'
        ELSE coalesce(interval_source, CASE p_fallback WHEN 'exact' THEN 'exact' ELSE 'miss' END)
    END AS source
    FROM query_table(
        CASE WHEN fabtables_is_tail_method(p_method) THEN 'fabtables_tail_limits'
            ELSE 'fabtables_grid_limits' END)
)
SELECT id, n, estimate, mu, tau2, anchor_low, anchor_high,
    coalesce(stored_lower, CASE WHEN source = interval_source THEN lower END) AS lower,
    coalesce(stored_upper, CASE WHEN source = interval_source THEN upper END) AS upper,
    source,
    CASE
        WHEN source = interval_source THEN note
        WHEN source <> 'miss' THEN error_message
        WHEN (
            SELECT count(*) = 0 FROM fabtables_grids
            WHERE method = p_method AND penalty = p_penalty AND level = p_level
                AND (kind = 'curves') <> fabtables_is_tail_method(p_method)
        ) THEN CASE WHEN fabtables_is_tail_method(p_method)
            THEN p_method || ' at level ' || p_level
                || ' is not tabulated: run fabtables extend DIR '
                || '--method ' || p_method || ' --level ' || p_level
            ELSE 'this method, penalty and level are not tabulated: see fabtables extend' END
        ELSE 'not stored, nor within tolerance of a cell, and the fallback is none'
    END AS note
FROM fabtables_with_source;

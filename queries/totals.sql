-- Rows that are totals of other rows. A group's grand total is recognized and set aside. Any other
-- total is an error: see subtotals.sql.

-- The tolerance is that of single precision.
CREATE MACRO fabtables_is_half(addend, total) AS abs(2 * addend - total) <= 1e-6 * total;

-- Returns (id, note) for each row that equals the sum of the other rows of its group. That sum may
-- include invalid rows, such as suppressed ones. With those, or with few events, the match may be
-- coincidental. events_error and trials_error are a row's maximum errors from the publisher's
-- rounding.
CREATE MACRO fabtables_detect_totals(p_rows) AS TABLE
WITH fabtables_group_sums AS (
    SELECT arg_max(id, valid_n) AS id, max(valid_n) AS n, arg_max(events, valid_n) AS y,
        sum(valid_n) AS valid_trials,
        sum(CASE WHEN error_message IS NULL THEN events END) AS valid_events,
        sum(CASE WHEN trials BETWEEN 0 AND 1e100 THEN trials END) AS all_trials,
        count(error_message) AS invalid_count, count(*) AS row_count,
        bool_and(trials = floor(trials)) AS are_integers,
        sum(events_error) AS events_tolerance, sum(trials_error) AS trials_tolerance
    FROM (
        SELECT *, CASE WHEN error_message IS NULL THEN trials END AS valid_n
        FROM query_table(p_rows))
    GROUP BY group_id
    HAVING count(*) >= 3
)
SELECT id,
    CASE WHEN fabtables_is_half(y, valid_events) AND y >= 10
        THEN 'a total of other rows: it informs no prior, and has a flat one'
        ELSE 'it may be a total of other rows, so it informs no prior, and has a flat one'
    END AS note
FROM fabtables_group_sums
WHERE (fabtables_is_half(n, valid_trials) OR fabtables_is_half(n, all_trials))
        AND (fabtables_is_half(y, valid_events) OR invalid_count > 0 AND 2 * y > valid_events)
    OR least(abs(2 * n - valid_trials), abs(2 * n - all_trials)) <= trials_tolerance + 1e-6 * n
        AND (abs(2 * y - valid_events) <= events_tolerance
            OR invalid_count > 0 AND 2 * y > valid_events)
    -- Expected counts and populations are rounded independently, so their total has a tolerance.
    OR fabtables_is_half(y, valid_events) AND y >= 10 AND abs(2 * n - valid_trials) <= CASE
        WHEN are_integers
            THEN least(1 + sqrt(row_count),
                greatest(0.002 * n, (n >= 100 AND row_count > 5)::INTEGER))
        ELSE least(0.1 * (1 + sqrt(row_count)), 0.05 * n) END;

-- Returns a measure's rows with their group_id, their rounding, and a note if they are a grand
-- total. row_error_message excludes the error for a missing group, which error_message includes.
CREATE MACRO fabtables_group_rows(p_rows, p_groups, p_rounded, p_totals) AS TABLE
WITH fabtables_with_groups AS MATERIALIZED (
    SELECT id, group_id, size, estimate, trials, events, overall_weight, input_benchmark,
        has_given_prior, has_benchmark, base, trials_base,
        coalesce(r.error_message, g.error_message) AS error_message,
        r.error_message AS row_error_message, base // 2 AS events_error,
        trials_base // 2 AS trials_error
    FROM query_table(p_rows) AS r
    LEFT JOIN query_table(p_rounded) USING (id)
    LEFT JOIN query_table(p_groups) AS g ON g.group_values IS NOT DISTINCT FROM r.group_values
)
SELECT * EXCLUDE (events_error, trials_error) FROM fabtables_with_groups
LEFT JOIN (FROM fabtables_detect_totals('fabtables_with_groups') WHERE p_totals IS NULL) USING (id);

-- Counts that the publisher rounded, as in fabtables/_inference/publisher_rounding.py. A rounded
-- count represents a range of true counts, so its interval is the hull of the intervals at the
-- range's corners.

-- ln P(X >= k) for X binomial with m trials and probability p. The caller has k >= 0.9 m and
-- p <= 1/3, so each term is under 6% of the previous one, and 16 terms reach double precision.
CREATE MACRO fabtables_compute_log_tail(k, m, p) AS
lgamma(m + 1) - lgamma(k + 1) - lgamma(m - k + 1) + k * ln(p) + (m - k) * ln(1 - p)
    + ln(1 + list_reduce(list_prepend(0, range(15, -1, -1))::DOUBLE[], lambda total, j:
        (1 + total) * greatest(m - k - j, 0) / (k + j + 1) * p / (1 - p)));

-- Returns (id, base, trials_base) for each row of (id, group_values, events, trials) whose events
-- are rounded. `trials` is NULL for a measure that has none, and `trials_base` is 1 if they are
-- exact. A base is the largest one whose multiples are significantly too frequent, in the whole
-- table or in the group.
CREATE MACRO fabtables_find_rounded_rows(p_counts, p_groups) AS TABLE
WITH fabtables_frequencies AS (
    SELECT unnest([0, group_id]) AS scope, is_events, count_value, frequency
    FROM (
        SELECT group_values, is_events, count_value, count(*) AS frequency
        FROM (
            -- A count that equals its trials is a multiple whenever they are, and is no evidence.
            SELECT group_values, unnest([true, false]) AS is_events,
                unnest([nullif(events, trials), trials]) AS count_value
            FROM query_table(p_counts))
        WHERE count_value >= 0 GROUP BY ALL
    ) AS f
    JOIN query_table(p_groups) AS g ON g.group_values IS NOT DISTINCT FROM f.group_values
), fabtables_candidates AS (
    SELECT scope, is_events, base,
        sum(CASE WHEN count_value > 0 THEN frequency END)::DOUBLE AS row_count,
        sum(CASE WHEN count_value > 0 AND count_value % base = 0 THEN frequency END)::DOUBLE
            AS multiple_count,
        count(DISTINCT CASE WHEN count_value % base = 0 THEN count_value END) AS distinct_count,
        min(count_value) = 0 AS has_zero
    FROM fabtables_frequencies, unnest([3, 5, 10, 20, 25, 50, 100, 1000]) AS bases(base)
    GROUP BY scope, is_events, base
), fabtables_bases AS MATERIALIZED (
    SELECT group_values, max(CASE WHEN is_events THEN base END) AS events_base,
        max(CASE WHEN NOT is_events THEN base END) AS size_base
    FROM fabtables_candidates
    JOIN (SELECT group_values, unnest([0, group_id]) AS scope FROM query_table(p_groups))
        USING (scope)
    WHERE CASE WHEN 10 * multiple_count >= 9 * row_count AND (distinct_count >= 3 OR has_zero)
        THEN fabtables_compute_log_tail(multiple_count, row_count, 1::DOUBLE / base) < ln(1e-6) END
    GROUP BY group_values
)
SELECT id, events_base AS base,
    CASE WHEN size_base % events_base = 0 THEN events_base ELSE 1 END AS trials_base
FROM fabtables_bases AS b
JOIN query_table(p_counts) AS c ON c.group_values IS NOT DISTINCT FROM b.group_values
WHERE c.events % events_base = 0;

-- Returns the offset from a count that is rounded to `base` to the lowest or highest true count.
CREATE MACRO fabtables_get_offset(base, is_highest) AS
coalesce(CASE WHEN is_highest THEN (base - 1) // 2 ELSE -(base // 2) END, 0);

CREATE MACRO fabtables_get_corner_trials(trials, base, is_highest) AS
greatest(trials + fabtables_get_offset(base, is_highest), least(trials, 1));

CREATE MACRO fabtables_get_corner_events(events, base, is_highest, trials, measure) AS
least(greatest(events + fabtables_get_offset(base, is_highest), 0),
    CASE measure WHEN 'proportion' THEN trials END);

-- Converts rows of (id, error_message, size, estimate, events, trials, mu, tau2, is_classical,
-- anchor_low, anchor_high) to the lookup's input. A rounded row becomes four corners, each with the
-- id -(4 * id + corner).
CREATE MACRO fabtables_expand_corners(p_rows, p_rounded, p_measure) AS TABLE
WITH fabtables_corners AS (
    FROM query_table(p_rounded), range(4) AS corners(corner)
), fabtables_corner_counts AS (
    SELECT *, coalesce(trials, size) AS published_trials,
        fabtables_get_corner_trials(published_trials, trials_base, corner >= 2) AS corner_trials,
        fabtables_get_corner_events(events, base, corner % 2 = 1, corner_trials, p_measure)
            AS corner_events
    FROM query_table(p_rows) LEFT JOIN fabtables_corners USING (id)
)
SELECT coalesce(-(4 * id + corner), id) AS id, error_message, mu, anchor_low, anchor_high,
    CASE WHEN is_classical THEN 'infinity'::DOUBLE ELSE tau2 END AS tau2,
    CASE WHEN size = published_trials THEN corner_trials ELSE size END AS size,
    CASE WHEN base IS NULL THEN estimate ELSE corner_events / corner_trials END AS estimate,
    CASE WHEN base IS NULL THEN events ELSE corner_events END AS events
FROM fabtables_corner_counts;

-- Adds the lowest and the highest corner to rows of (size, estimate, events, trials, base,
-- trials_base), for fabtables_add_verdicts.
CREATE MACRO fabtables_add_extreme_corners(p_rows, p_measure) AS TABLE
WITH fabtables_corner_sizes AS (
    SELECT *, fabtables_get_corner_trials(coalesce(trials, size), trials_base, true) AS max_trials,
        fabtables_get_corner_trials(coalesce(trials, size), trials_base, false) AS min_trials
    FROM query_table(p_rows)
)
SELECT * EXCLUDE (min_trials, max_trials),
    CASE WHEN size = trials THEN max_trials ELSE size END AS low_size,
    CASE WHEN size = trials THEN min_trials ELSE size END AS high_size,
    CASE WHEN base IS NULL THEN estimate ELSE
        fabtables_get_corner_events(events, base, false, max_trials, p_measure) / max_trials END
        AS low_estimate,
    CASE WHEN base IS NULL THEN estimate ELSE
        fabtables_get_corner_events(events, base, true, min_trials, p_measure) / min_trials END
        AS high_estimate
FROM fabtables_corner_sizes;

-- Returns rows of (id, fab_lower, fab_upper, fab_source, fab_note), with each rounded row's corners
-- merged. Its source is the least exact of the corners' sources, and its limits are NULL if any
-- corner's are.
CREATE MACRO fabtables_merge_corners(p_intervals, p_rounded) AS TABLE
WITH fabtables_corner_intervals AS MATERIALIZED (
    FROM query_table(p_intervals)
), fabtables_ranked AS (
    SELECT * REPLACE (-id // 4 AS id),
        list_position(['table', 'exact', 'interpolated', 'nearest', 'miss', 'invalid'], fab_source)
            AS rank
    FROM fabtables_corner_intervals WHERE id < 0
)
FROM fabtables_corner_intervals WHERE id > 0
UNION ALL
SELECT id, CASE WHEN count(fab_lower) = count(*) THEN min(fab_lower) END,
    CASE WHEN count(fab_lower) = count(*) THEN max(fab_upper) END, arg_max(fab_source, rank),
    CASE WHEN count(fab_lower) < count(*) THEN arg_max(fab_note, rank) ELSE concat_ws('; ',
        'the interval allows for counts rounded to multiples of ' || max(base),
        CASE WHEN count(fab_note) = count(*) THEN min(fab_note) END) END
FROM fabtables_ranked JOIN query_table(p_rounded) USING (id) GROUP BY id;

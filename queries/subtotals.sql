-- Raises an error if a table has totals besides the grand totals that totals.sql recognizes. They
-- would leak each area's data into its own prior, and be counted twice in the overall value. SQL
-- only detects that there are some: finding them all takes the search in fabtables/_layout.

-- A floating-point number is not a label. A missing value is one, as in the output of ROLLUP.
CREATE MACRO fabtables_format_label(cell) AS
CASE WHEN cell IS NULL THEN '' WHEN typeof(cell) NOT IN ('FLOAT', 'DOUBLE') THEN cell::VARCHAR END;

CREATE MACRO fabtables_unpivot_labels(p_source) AS TABLE
FROM (
    SELECT fabtables_id AS id, unnest([UNPACK(alias(COLUMNS(*)))]) AS header,
        unnest([UNPACK(fabtables_format_label(COLUMNS(*)))]) AS label
    FROM query_table(p_source))
WHERE label IS NOT NULL AND NOT starts_with(header, 'fabtables_');

-- All Saints and All Souls are names.
CREATE MACRO fabtables_has_total_word(label) AS
regexp_matches(lower(trim(label)), '\b((sub|grand)?total[est]?|totaal|(ins)?gesamt)\b'
    || '|(^|[(,:-] ?)(all|overall|both|persons|combined|pooled|national|(state|nation)-?wide)\)?$'
    || '|^(all|both) ([^s]|s[^ao])');

-- Returns the candidates for totals. In each, a set of rows (n, y, row_count) may be the totals
-- within a larger set (outer_n, outer_y, outer_count), which then sums to a multiple of them. `id`
-- is one of the rows, and `condition` describes any label that selects them. The outer set is NULL
-- if it is the whole group.
CREATE MACRO fabtables_find_total_candidates(p_ordered_rows, p_label_sums) AS TABLE
WITH fabtables_prefixes AS MATERIALIZED (
    SELECT group_id, ordering, id, n, y, sum(n) OVER fabtables_prefix AS prefix_n,
        sum(y) OVER fabtables_prefix AS prefix_y, count(*) OVER fabtables_prefix AS prefix_count
    FROM query_table(p_ordered_rows)
    WINDOW fabtables_prefix AS (
        PARTITION BY group_id, ordering ORDER BY sort_key ASC, id ASC ROWS UNBOUNDED PRECEDING)
)
-- The largest of the rows that share a label.
SELECT 'parent' AS kind, header, NULL AS condition, group_id, id, max_n AS n, max_y AS y,
    1 AS row_count, n AS outer_n, y AS outer_y, row_count AS outer_count
FROM query_table(p_label_sums)
UNION ALL
-- All the rows that share a label.
SELECT 'label', header, condition, group_id, id, n, y, row_count, NULL, NULL, NULL
FROM query_table(p_label_sums) WHERE row_count > 1
UNION ALL
-- The first, last or largest rows of a group.
SELECT CASE WHEN ordering = 'size' AND prefix_count = 1 THEN 'largest' ELSE 'prefix' END, ordering,
    NULL, group_id, id, prefix_n, prefix_y, prefix_count, NULL, NULL, NULL
FROM fabtables_prefixes
UNION ALL
-- A row, with the run of rows below or above it whose sum is nearest to its n.
SELECT 'run', t.ordering, NULL, t.group_id, t.id, t.n, t.y, 1, t.n + e.prefix_n - t.prefix_n,
    t.y + e.prefix_y - t.prefix_y, 1 + e.prefix_count - t.prefix_count
FROM fabtables_prefixes AS t
ASOF JOIN fabtables_prefixes AS e ON e.group_id = t.group_id AND e.ordering = t.ordering
    AND t.prefix_n + t.n >= e.prefix_n - e.n / 2
WHERE t.ordering <> 'size';

-- Returns (id, condition, log_chance) for the candidates that match well. log_chance is the log of
-- an approximate probability that areas would give so many matches of that kind, as close. It is
-- reduced for a blank label, and for the rows of `p_named_rows`, which are labelled as totals.
CREATE MACRO fabtables_score_total_candidates(p_candidates, p_groups, p_named_rows) AS TABLE
WITH fabtables_multiples AS (
    SELECT kind, header, id, n, y, row_count, has_missing_y, y_dispersion,
        coalesce(condition, named_condition) AS condition,
        CASE WHEN named_condition IS NOT NULL THEN 0.03
            WHEN ends_with(condition, ' blank') THEN 0.1 ELSE 1 END AS label_factor,
        coalesce(outer_count, group_count) AS part_count,
        CASE WHEN outer_n IS NULL THEN group_n ELSE n END AS match_key,
        round(coalesce(outer_n, group_n) / n) AS multiple,
        abs(coalesce(outer_n, group_n) - multiple * n) AS n_error,
        abs(coalesce(outer_y, group_y) - multiple * y) AS y_error,
        (1000 * least(n, 1e15))::BIGINT AS scaled_n,
        (1000 * least(common_n, 1e15))::BIGINT AS scaled_common_n
    FROM query_table(p_candidates) JOIN query_table(p_groups) USING (group_id)
    LEFT JOIN (SELECT id, condition AS named_condition FROM query_table(p_named_rows)) USING (id)
), fabtables_chances AS (
    -- Sizes that are round, or multiples of a common size, match more often.
    SELECT *, count(*) OVER (PARTITION BY kind, header) AS candidate_count,
        greatest(gcd(scaled_n, 1000000000), gcd(scaled_n, scaled_common_n)) / 1000 AS n_step,
        sqrt(multiple * (multiple - 1) * y * y_dispersion) AS y_sd,
        CASE WHEN n_error <= 0.02 * n AND (has_missing_y OR y_error <= y_sd + 0.02 * multiple * y)
            THEN label_factor * least((2 * n_error + n_step) / n
                    * CASE kind WHEN 'run' THEN part_count - 1 ELSE 1 END, 1)
                * (2 * y_error + 1) / greatest(2.5 * y_sd, 2 * y_error + 1) END AS chance
    FROM fabtables_multiples
    -- Totals are larger than the average row.
    WHERE multiple BETWEEN 2 AND 16 AND 1.3 * multiple * row_count <= part_count
), fabtables_matches AS (
    -- Matches of one n, as with a population that is the same in each year, are not independent.
    SELECT kind, header, arg_min(id, chance) AS id, arg_min(condition, chance) AS condition,
        min(chance * candidate_count) AS expected_count,
        row_number() OVER (PARTITION BY kind, header ORDER BY min(chance) ASC) AS match_count
    FROM fabtables_chances WHERE chance < 0.1 GROUP BY kind, header, match_key
)
-- This bounds the Poisson probability of match_count or more.
SELECT id, condition, match_count * ln(expected_count) - lgamma(match_count + 1) AS log_chance
FROM fabtables_matches;

-- Returns one row (is_valid), or raises an error that starts with `p_caller`. `p_rows` has (id,
-- group_id, trials, events, size), without the grand totals. trials is NULL where nothing adds up,
-- and events is NULL in an invalid row. `p_source` has the user's columns, and id as fabtables_id.
CREATE MACRO fabtables_check_subtotals(p_rows, p_source, p_caller) AS TABLE
WITH fabtables_amounts AS MATERIALIZED (
    SELECT id, coalesce(group_id, 0) AS group_id,
        CASE WHEN trials BETWEEN 0 AND 1e100 THEN trials ELSE 0 END AS n,
        CASE WHEN events BETWEEN 0 AND 1e100 THEN events ELSE 0 END AS y,
        CASE WHEN n > 0 THEN n WHEN size BETWEEN 0 AND 1e300 THEN size ELSE 0 END AS weight,
        events IS NULL AS is_missing
    FROM query_table(p_rows)
), fabtables_group_amounts AS MATERIALIZED (
    SELECT group_id, sum(n) AS group_n, sum(y) AS group_y, sum(weight) AS group_weight,
        count(*) AS group_count, bool_or(is_missing) AS has_missing_y,
        quantile_disc(nullif(n, 0), 0.25) AS common_n,
        -- Where nearly every trial is an event, y matches whenever n does.
        CASE WHEN bool_and(y <= n) THEN abs(1 - sum(y) / sum(n)) ELSE 1 END AS y_dispersion
    FROM fabtables_amounts GROUP BY group_id
), fabtables_ordered_rows AS MATERIALIZED (
    -- The searches start from the first, last and largest rows only, which bounds their cost.
    SELECT ordering, unnest(arg_min(
        {'group_id': group_id, 'id': id, 'n': n, 'y': y, 'sort_key': sort_key}, sort_key, 20000),
        recursive := true)
    FROM (
        SELECT *, unnest(['forward', 'backward', 'size']) AS ordering,
            unnest([id, -id, -weight]) AS sort_key
        FROM fabtables_amounts)
    GROUP BY ordering
), fabtables_large_rows AS (
    FROM query_table(p_source)
    WHERE fabtables_id IN (SELECT id FROM fabtables_ordered_rows WHERE ordering = 'size')
), fabtables_label_sums AS MATERIALIZED (
    SELECT group_id, header, label,
        header || CASE label WHEN '' THEN ' blank' ELSE ' = ''' || label || '''' END AS condition,
        arg_max(id, weight) AS id, max(n) AS max_n,
        arg_max(y, n) AS max_y, sum(n) AS n, sum(y) AS y, sum(weight) AS weight,
        count(*) AS row_count
    FROM fabtables_unpivot_labels(p_source)
    SEMI JOIN fabtables_unpivot_labels('fabtables_large_rows') USING (header, label)
    JOIN fabtables_amounts USING (id)
    GROUP BY group_id, header, label
), fabtables_candidates AS (
    FROM fabtables_find_total_candidates('fabtables_ordered_rows', 'fabtables_label_sums')
), fabtables_named_sums AS (
    FROM fabtables_label_sums JOIN fabtables_group_amounts USING (group_id)
    WHERE 2 * row_count <= group_count AND fabtables_has_total_word(label)
), fabtables_named_shares AS (
    -- Rows by cause share their total's n, so only their events show it.
    SELECT arg_max(id, weight) AS id, arg_max(condition, weight) AS condition,
        sum(row_count) / any_value(group_count) AS row_share,
        sum(weight) / nullif(any_value(group_weight), 0) AS weight_share,
        CASE WHEN abs(weight_share / row_share - 1) < 0.01 AND sum(y) >= 20
            THEN sum(y) / any_value(group_y) ELSE weight_share END AS total_share,
        any_value(group_n) > 0 AS is_additive
    FROM fabtables_named_sums GROUP BY group_id, header
), fabtables_suspected_totals AS (
    SELECT id, condition, log_chance
    FROM fabtables_score_total_candidates(
        'fabtables_candidates', 'fabtables_group_amounts', 'fabtables_named_sums')
    WHERE log_chance < ln(0.002)
    UNION ALL
    -- Sums prove nothing if rows are omitted, or hold means. Rows that are labelled as totals are
    -- then suspected if they are much larger than the others.
    SELECT id, condition, 0 FROM fabtables_named_shares
    WHERE total_share >= CASE WHEN is_additive THEN 0.45 ELSE 0.1 END
        AND total_share * (1 - row_share) > 1.8 * row_share * (1 - total_share)
)
SELECT CASE WHEN count(*) = 0 THEN true ELSE error(p_caller || ': row '
    || arg_min(id || coalesce(', with ' || condition || ',', ''),
        row(condition IS NULL, log_chance, id))
    || ' looks like a total of other rows, and there may be more. Totals distort the priors and '
    || 'the overall value, so exclude them all, as in WITH areas AS (FROM t WHERE name NOT IN '
    || '(''North'', ''Total'')) FROM ' || p_caller || '(''areas''). If every row is an area, add '
    || 'totals := ''none''') END AS is_valid
FROM fabtables_suspected_totals;

-- fab_contrast: the ratio of each area's rate or ratio in every other group to that in a baseline
-- group.
--
-- Conditional on the two groups' total, one group's event count is binomial, so the tables for
-- proportions apply. fabtables/_measures/changes/contrasts.py has the same formulas and their
-- rationale.

-- Returns one row, or raises an error.
CREATE MACRO fabtables_check_contrast_arguments(
    source, key, across, baseline, y, expected, exposure, method, level, group_by, preset,
    benchmark, multiplicity, totals
) AS TABLE
SELECT CASE
    WHEN reserved_name_error IS NOT NULL THEN error('fab_contrast: ' || reserved_name_error)
    WHEN (preset IN ('paper', 'recommended')) IS NOT TRUE
        THEN error('fab_contrast: preset must be paper or recommended')
    WHEN key IS NULL OR across IS NULL OR baseline IS NULL
        THEN error('fab_contrast: key, across and baseline are required')
    WHEN (expected IS NULL) = (exposure IS NULL)
        THEN error('fab_contrast: exactly one of expected and exposure is required. '
            || 'For proportions and means, use fabtables contrast')
    WHEN fabtables_is_tail_method(method) IS NOT TRUE
        THEN error('fab_contrast: method must be clopper-pearson or mid-p')
    WHEN totals::VARCHAR <> 'none'
        THEN error('fab_contrast: totals must be none, if given; got ' || totals)
    WHEN value_error IS NOT NULL THEN error('fab_contrast: ' || value_error)
    WHEN len(missing_columns) > 0
        THEN error('fab_contrast: ' || source || ' has no column ' || missing_columns[1]
            || '. Its columns are ' || array_to_string(original_headers, ', '))
    ELSE true END AS is_valid
FROM (
    SELECT *, list_filter([key, across, y, coalesce(expected, exposure)] || group_by,
        lambda name: NOT list_contains(headers, lower(name))) AS missing_columns,
        coalesce(fabtables_check_level('level', level),
            fabtables_check_benchmark(benchmark, multiplicity, preset), CASE
            WHEN typeof(benchmark) <> 'VARCHAR' THEN fabtables_check_benchmark_value(
                TRY_CAST(benchmark AS DOUBLE), 'infinity'::DOUBLE)
            WHEN benchmark::VARCHAR NOT IN ('overall', 'none')
                THEN 'benchmark must be overall, none or a ratio; got ' || benchmark
        END) AS value_error
    FROM fabtables_get_headers(source));

-- An aggregate: true if the expected counts `e` add up to the observed counts `y`, within 0.5% plus
-- what the blank rows could account for. `e` is NULL in a blank row.
CREATE MACRO fabtables_is_rebased(y, e) AS
abs(sum(y - e)) <= 0.005 * sum(e) + 10 * (count(*) - count(e))
    + 3 * sqrt((count(*) - count(e)) * avg(pow(y - e, 2)));

-- Returns (id, fab_benchmark, anchor_low, anchor_high), as ratios, for each valid pair that is not a
-- total. The benchmark is the overall change of fabtables/_estimators/changes/overall.py: that of the
-- matched areas, with Mantel-Haenszel weights.
CREATE MACRO fabtables_compute_overall_ratios(p_pairs, p_has_expected_counts, p_level) AS TABLE
WITH fabtables_fixed_weights AS (
    SELECT *, 2 / (1 / e0 + 1 / e1) AS fixed_weight FROM query_table(p_pairs) WHERE note IS NULL
), fabtables_overall_ratios AS (
    SELECT group_id, sum(fixed_weight * y1 / e1) / sum(fixed_weight * y0 / e0) AS ratio
    FROM fabtables_fixed_weights GROUP BY group_id
    HAVING ratio > 0 AND isfinite(ratio)
        AND (2 * count(fixed_weight) >= count(coalesce(e0, e1))
            OR 2 * sum(greatest(e0, e1)) FILTER (fixed_weight > 0) >= sum(greatest(e0, e1)))
        AND NOT (p_has_expected_counts
            AND fabtables_is_rebased(y0, e0) AND fabtables_is_rebased(y1, e1))
), fabtables_weight_shares AS (
    -- An anchor must not depend on the area's own split of its events. So its precision is that of
    -- its total, at the other areas' pooled rates.
    SELECT id, ratio, ln(ratio) AS overall_value, estimate, 0 AS rounding_range,
        fixed_weight * events / trials / sum(fixed_weight * events / trials) OVER fabtables_group
            AS weight_share,
        e0 * (sum(y0) OVER fabtables_group - y0 + 0.5) / (sum(e0) OVER fabtables_group - e0)
            AS expected0,
        e1 * (sum(y1) OVER fabtables_group - y1 + 0.5) / (sum(e1) OVER fabtables_group - e1)
            AS expected1,
        events * expected0 * expected1 / pow(expected0 + expected1, 2) AS size
    FROM fabtables_fixed_weights JOIN fabtables_overall_ratios USING (group_id)
    WHERE error_message IS NULL
    WINDOW fabtables_group AS (PARTITION BY group_id)
)
SELECT id, ratio AS fab_benchmark, exp(anchor_low) AS anchor_low, exp(anchor_high) AS anchor_high
FROM fabtables_add_overall_anchors('fabtables_weight_shares', 'mean', p_level);

-- Returns the binomial probability at a ratio of rates, where `shift` is ln(e1 / e0).
CREATE MACRO fabtables_convert_ratio(ratio, shift) AS 1 / (1 + exp(-shift) / ratio);

CREATE MACRO fabtables_compute_contrasts(
    source, key, across, baseline, y, expected, exposure, method, level, tolerance, fallback, per,
    group_by, preset, trust_input, benchmark, multiplicity, totals
) AS TABLE
WITH fabtables_source AS MATERIALIZED (
    SELECT *, row_number() OVER () AS fabtables_id, NULL AS fabtables_sentinel
    FROM query_table(source)
), fabtables_raw_values AS (
    SELECT fabtables_id AS id,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, key)))) AS input_area,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, across)))) AS input_level,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, y)))) AS input_y,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, coalesce(expected, exposure))))) AS input_exposure,
        row(*COLUMNS(lambda c: fabtables_matches_any_header(c, group_by))) AS group_values
    FROM fabtables_source
), fabtables_parsed_values AS (
    SELECT id, group_values, fabtables_parse_label(input_area) AS area_label,
        fabtables_parse_label(input_level) AS label,
        regexp_matches(typeof(input_level), '^(DATE|TIMESTAMP)') AS is_date_type,
        fabtables_parse_double(input_y) AS events, fabtables_parse_double(input_exposure) AS e
    FROM fabtables_raw_values
), fabtables_groups AS (
    FROM fabtables_assign_groups('fabtables_source', group_by)
), fabtables_rows AS MATERIALIZED (
    SELECT id, group_id, r.group_values, label, fabtables_normalize_label(label) AS level_key,
        fabtables_normalize_label(area_label) AS area_key,
        area_label, is_date_type, events, r.e AS published_exposure,
        CASE WHEN e > 1e-100 AND e <= 1e100 AND events BETWEEN 0 AND 1e10 THEN e END AS e
    FROM fabtables_check_contrast_arguments(
            source, key, across, baseline, y, expected, exposure, method, level, group_by, preset,
            benchmark, multiplicity, totals),
        fabtables_parsed_values AS r
    JOIN fabtables_groups AS g ON g.group_values IS NOT DISTINCT FROM r.group_values
    WHERE is_valid AND group_id IS NOT NULL
), fabtables_published_counts AS (
    SELECT id, group_values, events, NULL::DOUBLE AS trials FROM fabtables_rows
    WHERE preset <> 'paper' AND trust_input IS NOT TRUE AND e IS NOT NULL
), fabtables_baselines AS (
    -- A row for each of a pair's two levels, so that the join with the areas is on equality.
    SELECT *, unnest([level_key, base_key]) AS member_key
    FROM fabtables_assign_baselines('fabtables_rows', baseline, source, across, trust_input)
), fabtables_pairs AS MATERIALIZED (
    SELECT row_number() OVER (
            ORDER BY r.group_id ASC, b.time ASC, b.level_row_id ASC, min(r.id) ASC) AS id,
        dense_rank() OVER (ORDER BY r.group_id ASC, b.level_row_id ASC) AS group_id,
        list(r.id) AS row_ids, min(r.id) AS area_row_id, b.level_row_id, b.label, b.base,
        b.are_periods,
        CASE WHEN count(*) > count(DISTINCT r.level_key)
            THEN error('fab_contrast: ' || coalesce(min(area_label), 'NULL')
                || ' has several rows in one group. Add the column that distinguishes them to group_by')
        ELSE max(r.events) FILTER (r.level_key = b.base_key) END AS y0,
        max(rounded.base) FILTER (r.level_key = b.base_key) AS y0_rounding,
        max(rounded.base) FILTER (r.level_key = b.level_key) AS y1_rounding,
        max(r.e) FILTER (r.level_key = b.base_key) AS e0,
        max(r.events) FILTER (r.level_key = b.level_key) AS y1,
        max(r.e) FILTER (r.level_key = b.level_key) AS e1
    FROM fabtables_baselines AS b JOIN fabtables_rows AS r ON r.level_key = b.member_key
    LEFT JOIN fabtables_find_rounded_rows('fabtables_published_counts', 'fabtables_groups')
        AS rounded
        ON rounded.id = r.id
    GROUP BY r.group_id, b.time, b.level_row_id, b.label, b.base, b.are_periods, r.area_key
), fabtables_validated_pairs AS MATERIALIZED (
    SELECT *, y0 + y1 AS events, e0 + e1 AS trials, e1 / (e0 + e1) AS share, CASE
        WHEN e0 IS NULL THEN 'the area has no estimate in the baseline'
        WHEN e1 IS NULL THEN 'the area has no estimate in this group'
        WHEN y0 + y1 = 0 THEN 'there are no events to compare' END AS error_message
    FROM fabtables_pairs,
        fabtables_check_level_totals('fabtables_rows', 'fabtables_pairs', trust_input)
), fabtables_total_candidates AS (
    SELECT * REPLACE (CASE WHEN trials IS NULL THEN error_message END AS error_message),
        coalesce(y0_rounding // 2, 0) + coalesce(y1_rounding // 2, 0) AS events_error,
        CASE WHEN events_error > 0 THEN 0 END AS trials_error
    FROM fabtables_validated_pairs
), fabtables_normal_approximations AS MATERIALIZED (
    SELECT *, CASE WHEN error_message IS NULL THEN ln(y1 / share + 1) - ln(y0 / (1 - share) + 1) END
        AS estimate,
        CASE WHEN error_message IS NULL
            THEN events * (y1 + 4 * share) * (y0 + 4 * (1 - share)) / pow(events + 4, 2) END
                AS log_precision,
        CASE WHEN note IS NULL THEN log_precision END AS weight
    FROM fabtables_validated_pairs
    LEFT JOIN (FROM fabtables_detect_totals('fabtables_total_candidates') WHERE totals IS NULL)
        USING (id)
), fabtables_area_rows AS (
    SELECT id, dense_rank() OVER (ORDER BY group_id ASC, level_key ASC) AS group_id,
        published_exposure AS trials, CASE WHEN e IS NOT NULL THEN events END AS events, e AS size
    FROM fabtables_rows WHERE totals IS NULL
        AND id IN (SELECT unnest(row_ids) FROM fabtables_normal_approximations WHERE note IS NULL)
), fabtables_overall_benchmarks AS (
    FROM fabtables_compute_overall_ratios(
        'fabtables_normal_approximations', expected IS NOT NULL, level)
), fabtables_fixed_benchmarks AS (
    SELECT id, CASE WHEN benchmark IS NULL AND preset <> 'paper' THEN 1
            ELSE TRY_CAST(benchmark AS DOUBLE) END AS fab_benchmark,
        fab_benchmark AS anchor_low, fab_benchmark AS anchor_high
    FROM fabtables_normal_approximations WHERE weight IS NOT NULL
), fabtables_with_priors AS MATERIALIZED (
    SELECT id, group_id, area_row_id, level_row_id, base, y0, e0, y1, e1, y0_rounding, y1_rounding,
        error_message, pow(log_precision, -0.5) AS log_se, fab_benchmark, anchor_low, anchor_high,
        CASE WHEN error_message IS NULL THEN ln(e1 / e0) END AS shift,
        coalesce(note, CASE WHEN mu IS NULL
            THEN 'too few domains to fit a prior, so the prior is flat' END) AS note,
        CASE WHEN note IS NULL AND mu IS NOT NULL THEN mu
            WHEN error_message IS NULL THEN fabtables_get_flat_mu() END AS mu,
        CASE WHEN note IS NULL AND mu IS NOT NULL THEN tau2
            WHEN error_message IS NULL THEN fabtables_get_flat_tau2() END AS tau2
    FROM fabtables_fit_moments('fabtables_normal_approximations', 'mean')
    LEFT JOIN query_table(CASE benchmark::VARCHAR WHEN 'overall' THEN 'fabtables_overall_benchmarks'
        ELSE 'fabtables_fixed_benchmarks' END) USING (id),
        fabtables_check_subtotals('fabtables_area_rows', 'fabtables_source', 'fab_contrast')
    WHERE is_valid
), fabtables_rounded_rows AS MATERIALIZED (
    SELECT id, greatest(y0_rounding, y1_rounding) AS base FROM fabtables_with_priors
    WHERE error_message IS NULL AND coalesce(y0_rounding, y1_rounding) IS NOT NULL
), fabtables_binomial_rows AS (
    -- Corner ids are as in fabtables_expand_corners. At least one count is a positive multiple of
    -- its base, or is exact and positive, so every corner has events.
    SELECT coalesce(-(4 * id + corner), id) AS id, error_message,
        greatest(y1 + fabtables_get_offset(y1_rounding, corner % 2 = 1), 0) AS successes,
        CASE WHEN error_message IS NULL
            THEN successes + greatest(y0 + fabtables_get_offset(y0_rounding, corner >= 2), 0) END
                AS n,
        successes / n AS estimate,
        CASE WHEN error_message IS NULL THEN greatest(least(p.mu + shift, 100), -100) END AS mu,
        -- Under the recommended preset a flat prior, which has a note, selects the classical
        -- interval.
        CASE WHEN error_message IS NOT NULL THEN NULL
            WHEN note IS NULL OR preset = 'paper' THEN p.tau2
            ELSE 'infinity'::DOUBLE END AS tau2,
        fabtables_convert_ratio(p.anchor_low, shift) AS anchor_low,
        fabtables_convert_ratio(p.anchor_high, shift) AS anchor_high
    FROM fabtables_with_priors AS p
    LEFT JOIN (FROM fabtables_rounded_rows, range(4) AS corners(corner)) USING (id)
), fabtables_binomial_intervals AS (
    SELECT id, limits.lower AS fab_lower, limits.upper AS fab_upper, interval_source AS fab_source,
        note AS fab_note
    FROM fabtables_resolve_intervals(
        'fabtables_binomial_rows', method, NULL, level, tolerance, fallback)
), fabtables_test_inputs AS (
    SELECT p.*, a.fab_lower / (1 - a.fab_lower) / exp(shift) AS fab_lower,
        CASE WHEN a.fab_upper >= 1 THEN 'inf'::DOUBLE
            ELSE a.fab_upper / (1 - a.fab_upper) / exp(shift) END AS fab_upper,
        a.fab_source, a.fab_note AS interval_note, true AS is_anchored,
        fabtables_convert_ratio(fab_benchmark, shift) AS null_value,
        greatest(y1 + fabtables_get_offset(y1_rounding, false), 0) AS min_y1,
        y1 + fabtables_get_offset(y1_rounding, true) AS max_y1,
        min_y1 + y0 + fabtables_get_offset(y0_rounding, true) AS low_size,
        max_y1 + greatest(y0 + fabtables_get_offset(y0_rounding, false), 0) AS high_size,
        CASE WHEN error_message IS NULL THEN min_y1 / low_size END AS low_estimate,
        CASE WHEN error_message IS NULL THEN max_y1 / high_size END AS high_estimate
    FROM fabtables_with_priors AS p
    JOIN fabtables_merge_corners('fabtables_binomial_intervals', 'fabtables_rounded_rows')
        AS a USING (id)
), fabtables_contrasts AS (
    SELECT id AS fabtables_row_order, area_row_id AS fabtables_area_row_id,
        level_row_id AS fabtables_level_row_id, base AS baseline,
        per * y0 / e0 AS baseline_estimate, per * y1 / e1 AS group_estimate,
        CASE WHEN error_message IS NOT NULL THEN NULL WHEN y0 = 0 THEN 'inf'::DOUBLE
            ELSE y1 / e1 / (y0 / e0) END AS estimate,
        log_se, mu, tau2, fab_lower, fab_upper, fab_source,
        coalesce(error_message, nullif(concat_ws('; ', note, CASE WHEN y0 % 1 + y1 % 1 > 0
            THEN 'the count is not whole, so the level is not guaranteed' END, interval_note), ''))
                AS fab_note,
        fab_benchmark, fab_p, fab_q, fab_versus
    FROM fabtables_add_verdicts('fabtables_test_inputs', 'proportion', method, level, multiplicity)
)
SELECT fabtables_area_columns.* EXCLUDE (fabtables_id),
    fabtables_level_column.* EXCLUDE (fabtables_id),
    fabtables_result.* EXCLUDE (fabtables_row_order, fabtables_area_row_id, fabtables_level_row_id)
FROM (
    SELECT COLUMNS(lambda c: NOT fabtables_is_test_column(c)
        OR preset <> 'paper' AND benchmark::VARCHAR IS DISTINCT FROM 'none')
    FROM fabtables_contrasts
) AS fabtables_result
JOIN (
    SELECT COLUMNS(lambda c: c = 'fabtables_id'
        OR list_contains(group_by || [lower(key)], lower(trim(c))))
    FROM fabtables_source
) AS fabtables_area_columns ON fabtables_area_columns.fabtables_id = fabtables_area_row_id
JOIN (
    SELECT COLUMNS(lambda c: c = 'fabtables_id' OR lower(trim(c)) = lower(across))
    FROM fabtables_source
) AS fabtables_level_column ON fabtables_level_column.fabtables_id = fabtables_level_row_id
ORDER BY fabtables_row_order ASC;

CREATE MACRO fab_contrast(
    source, key := NULL, across := NULL, baseline := NULL, y := 'y', expected := NULL,
    exposure := NULL, method := 'clopper-pearson', level := 0.95, tolerance := 0.01,
    fallback := NULL, per := 1, group_by := NULL, preset := 'recommended', trust_input := false,
    benchmark := NULL, multiplicity := NULL, totals := NULL
) AS TABLE
FROM fabtables_compute_contrasts(
    source, key::VARCHAR, across::VARCHAR, baseline, y, expected::VARCHAR, exposure::VARCHAR,
    method, level, tolerance, fallback, per, fabtables_parse_group_names(group_by), preset,
    trust_input::BOOLEAN IS TRUE, benchmark, multiplicity, totals);

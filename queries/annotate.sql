-- fab_annotate: every row and column of a table, in input order, with its interval.
--
-- A macro's parameters shadow columns of the same name, so every column here is qualified or has a
-- name that no parameter has.

-- Returns (id, interval_source, note, limits) for rows of (id, error_message, n, estimate, mu,
-- tau2, anchor_low, anchor_high). The limits are looked up if possible, and otherwise computed.
CREATE MACRO fabtables_resolve_intervals(
    p_rows, p_method, p_penalty, p_level, p_tolerance, p_fallback
) AS TABLE
WITH fabtables_resolved_limits AS (
    SELECT f.id, f.source AS interval_source, f.note,
        CASE WHEN f.source = 'exact' AND f.lower IS NULL THEN fabtables_compute_exact_limits(
            f.n, f.estimate, f.mu, f.tau2,
            coalesce(f.anchor_low, 'nan'), coalesce(f.anchor_high, 'nan'),
            p_method, coalesce(p_penalty, fabtables_get_default_penalty(p_method)), p_level::DOUBLE)
        ELSE {'lower': f.lower, 'upper': f.upper} END AS limits
    FROM fabtables_look_up_intervals(
        p_rows, p_method, coalesce(p_penalty, fabtables_get_default_penalty(p_method)),
        p_level::DOUBLE, p_tolerance::DOUBLE,
        coalesce(p_fallback, fabtables_get_default_fallback())) AS f
)
SELECT * REPLACE (CASE WHEN limits.lower = limits.upper AND limits.lower IN (0, 1)
    THEN 'the ' || CASE p_method WHEN 'wald' THEN 'Wald ' ELSE '' END
        || 'interval is a single point at an estimate of 0 or 1'
    ELSE note END AS note)
FROM fabtables_resolved_limits;

-- Returns the valid rows of fabtables_group_rows that have a benchmark, each with its anchor and
-- the inputs of its test. `p_is_overall` selects the group's overall value instead of
-- input_benchmark. A total is not tested.
CREATE MACRO fabtables_assign_benchmarks(p_rows, p_is_overall, p_measure, p_level, p_per) AS TABLE
WITH fabtables_valid_rows AS (
    FROM query_table(p_rows) WHERE has_benchmark AND row_error_message IS NULL
), fabtables_group_totals AS (
    SELECT group_id, sum(overall_weight) FILTER (is_area) AS area_weight,
        sum(overall_weight * estimate) FILTER (is_area) AS area_events,
        bool_or(row_error_message IS NOT NULL AND trials IS DISTINCT FROM 0) AS has_blank_area,
        any_value({'id': id, 'weight': overall_weight, 'events': overall_weight * estimate})
            FILTER (note IS NOT NULL) AS total,
        coalesce(max(max(base)) OVER (), 0) AS rounding_range
    FROM (
        SELECT *, row_error_message IS NULL AND note IS NULL AS is_area
        FROM query_table(p_rows) WHERE has_benchmark)
    GROUP BY group_id
), fabtables_overall_values AS (
    -- If some areas are blank, only a total includes them. Its n may be the only evidence that it
    -- is one, and a small or round n may match by chance.
    SELECT group_id, rounding_range,
        CASE WHEN has_blank_area AND total IS NOT NULL THEN total.weight ELSE area_weight END
            AS weight_sum,
        CASE WHEN NOT (p_is_overall AND has_blank_area AND total IS NOT NULL) THEN area_events
            WHEN total.weight % 1 = 0 AND abs(total.events - area_events) > 0.5
                AND total.weight < 30 * gcd(least(total.weight, 1e15)::BIGINT, 1000)
                THEN error('fab_annotate: row ' || total.id || ' may be a total that includes the '
                    || 'blank rows. If so, give its value as benchmark, or exclude it. If it is an '
                    || 'area, add totals := ''none''')
            ELSE total.events END / weight_sum AS overall_value
    FROM fabtables_group_totals
), fabtables_with_overall_values AS (
    SELECT r.*, overall_value, overall_weight / weight_sum AS weight_share, rounding_range,
        CASE WHEN note IS NOT NULL THEN NULL
            WHEN p_is_overall THEN overall_value
            WHEN isinf(input_benchmark) OR p_measure <> 'mean' AND input_benchmark < 0
                OR p_measure = 'proportion' AND input_benchmark > p_per
                THEN error('fab_annotate: in row ' || id || ', ' || coalesce(
                    CASE WHEN p_measure <> 'mean' THEN fabtables_check_benchmark_value(
                        input_benchmark,
                        CASE p_measure WHEN 'proportion' THEN p_per::DOUBLE ELSE 'infinity' END)
                    END, 'benchmark must be finite'))
            ELSE input_benchmark / p_per END AS null_value
    FROM fabtables_add_extreme_corners('fabtables_valid_rows', p_measure) AS r
    LEFT JOIN fabtables_overall_values AS o ON o.group_id IS NOT DISTINCT FROM r.group_id
)
SELECT id, group_id, null_value, low_estimate, low_size, high_estimate, high_size,
    CASE WHEN p_is_overall THEN null_value * p_per WHEN note IS NULL THEN input_benchmark END
        AS fab_benchmark,
    CASE WHEN p_is_overall AND note IS NULL THEN anchor_low ELSE null_value END AS anchor_low,
    CASE WHEN p_is_overall AND note IS NULL THEN anchor_high ELSE null_value END AS anchor_high,
    CASE WHEN note IS NOT NULL AND has_given_prior
            THEN 'a total of other rows: it is not compared with a benchmark'
        WHEN p_is_overall AND trials IS DISTINCT FROM overall_weight
            THEN 'the benchmark is the average of the areas, weighted by their precision'
    END AS test_note
FROM fabtables_add_overall_anchors('fabtables_with_overall_values', p_measure, p_level);

-- `measure` is proportion, mean, expected or exposure. An expected count or an exposure is passed
-- as `n`, and a mean as `estimate`. Only the steps for that measure are executed, but DuckDB 1.4
-- binds them all. `prior` is given, moments or auto. Auto means given if `source` has a prior
-- column, and otherwise moments.
CREATE MACRO fabtables_annotate_rows(
    source, method, penalty, level, tolerance, fallback, n, y, estimate, mu, tau2, tau, preset,
    n_eff, se_or_moe, se_or_moe_name, moe_level, per, measure, prior, group_by, trust_input,
    benchmark, multiplicity, totals
) AS TABLE
WITH fabtables_arguments AS (
    FROM fabtables_check_annotate_arguments(
        source, method, penalty, level, tolerance, fallback, n, y, estimate, mu, tau2, tau, preset,
        n_eff, se_or_moe, se_or_moe_name, moe_level, per, measure, prior, group_by, benchmark,
        multiplicity, totals)
), fabtables_source AS MATERIALIZED (
    SELECT *, row_number() OVER () AS fabtables_id, NULL AS fabtables_sentinel
    FROM query_table(source)
), fabtables_raw_values AS (
    -- Selecting and parsing are separate steps, since DuckDB plans a macro's argument again at each
    -- reference to it.
    SELECT fabtables_id AS id,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_resolve_header(n, se_or_moe, 'n'))))) AS input_trials,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, se_or_moe)))) AS input_se_or_moe,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, n_eff)))) AS input_n_eff,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_resolve_header(y, estimate, CASE WHEN se_or_moe IS NULL THEN 'y' END)))))
                AS input_y,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_resolve_header(estimate, y, 'estimate'))))) AS input_estimate,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_resolve_header(mu, NULL, 'mu'))))) AS input_mu,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_resolve_header(tau2, tau, 'tau2'))))) AS input_tau2,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_resolve_header(tau, tau2, 'tau'))))) AS input_tau,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, fabtables_get_benchmark_header(benchmark))))) AS input_benchmark,
        fabtables_get_first_field(row(*COLUMNS(lambda c: fabtables_matches_header(
            c, 'prior_kind')))) AS prior_kind,
        row(*COLUMNS(lambda c: fabtables_matches_any_header(c, group_by))) AS group_values
    FROM fabtables_source
), fabtables_parsed_values AS (
    SELECT id, group_values, fabtables_parse_double(COLUMNS('^input_.*')) AS '\0',
        -- fit, summarize and fab_summarize set prior_kind to 'flat' for rows without a prior.
        prior_kind::VARCHAR = 'flat' AND preset <> 'paper' AND mu IS NULL
            AND fabtables_is_tail_method(method) AS is_classical
    FROM fabtables_raw_values
), fabtables_inputs AS (
    SELECT * REPLACE (
        fabtables_resolve_value(n, input_trials) AS input_trials,
        fabtables_resolve_value(y, input_y) AS input_y,
        fabtables_resolve_value(estimate, input_estimate) / per AS input_estimate,
        fabtables_resolve_value(mu, input_mu) AS input_mu,
        fabtables_resolve_value(tau2, input_tau2) AS input_tau2,
        fabtables_resolve_value(tau, input_tau) AS input_tau,
        -- The default benchmark of a ratio is 1.
        coalesce(fabtables_resolve_value(benchmark, input_benchmark),
            CASE WHEN benchmark IS NULL THEN per END) AS input_benchmark)
    FROM (
        SELECT id, group_values, is_classical,
            fabtables_nullify_missing(COLUMNS('^input_.*')) AS '\0'
        FROM fabtables_parsed_values)
), fabtables_sizes_from_counts AS (
    SELECT *, CASE WHEN has_n_eff THEN input_n_eff ELSE input_trials END AS effective_size,
        CASE WHEN input_y IS NOT NULL AND has_n THEN input_trials ELSE effective_size END
            AS denominator,
        NULL::VARCHAR AS size_error_message
    FROM fabtables_inputs, fabtables_arguments
), fabtables_sizes_from_errors AS (
    FROM fabtables_compute_effective_sizes('fabtables_inputs', se_or_moe_name, moe_level, per),
        fabtables_arguments
), fabtables_proportion_rows AS (
    FROM fabtables_validate_proportions(
        CASE WHEN se_or_moe IS NULL THEN 'fabtables_sizes_from_counts'
            ELSE 'fabtables_sizes_from_errors' END, per)
), fabtables_inputs_with_arguments AS (
    FROM fabtables_inputs, fabtables_arguments
), fabtables_event_rows AS (
    FROM fabtables_validate_events('fabtables_inputs_with_arguments', measure)
), fabtables_mean_rows AS (
    FROM fabtables_validate_means('fabtables_inputs_with_arguments', se_or_moe_name, moe_level)
), fabtables_direct_estimates AS (
    FROM query_table(CASE measure WHEN 'proportion' THEN 'fabtables_proportion_rows'
        WHEN 'mean' THEN 'fabtables_mean_rows' ELSE 'fabtables_event_rows' END)
), fabtables_given_priors AS (
    FROM fabtables_add_given_priors('fabtables_direct_estimates', measure)
), fabtables_groups AS (
    FROM fabtables_assign_groups('fabtables_source', group_by)
), fabtables_published_counts AS (
    SELECT id, group_values, input_y AS events,
        CASE measure WHEN 'proportion' THEN trials END AS trials
    FROM fabtables_direct_estimates
    WHERE preset <> 'paper' AND trust_input IS NOT TRUE AND se_or_moe IS NULL
        AND error_message IS NULL
), fabtables_rounded_rows AS MATERIALIZED (
    FROM fabtables_find_rounded_rows('fabtables_published_counts', 'fabtables_groups')
), fabtables_compared_rows AS (
    -- The rows of a table with given priors and no benchmark are independent.
    FROM fabtables_given_priors WHERE has_benchmark OR NOT has_given_prior
), fabtables_grouped_rows AS MATERIALIZED (
    FROM fabtables_group_rows(
        'fabtables_compared_rows', 'fabtables_groups', 'fabtables_rounded_rows', totals)
), fabtables_area_rows AS (
    SELECT id, group_id, trials, CASE WHEN row_error_message IS NULL THEN events END AS events, size
    FROM fabtables_grouped_rows WHERE note IS NULL
), fabtables_checked_rows AS (
    FROM fabtables_grouped_rows,
        fabtables_check_subtotals('fabtables_area_rows', 'fabtables_source', 'fab_annotate')
    WHERE is_valid
), fabtables_moment_priors AS (
    FROM fabtables_add_moment_priors(
        CASE WHEN totals IS NULL THEN 'fabtables_checked_rows' ELSE 'fabtables_grouped_rows' END,
        'fabtables_groups', measure, preset)
), fabtables_benchmarks AS (
    FROM fabtables_assign_benchmarks(
        CASE WHEN totals IS NULL THEN 'fabtables_checked_rows' ELSE 'fabtables_grouped_rows' END,
        coalesce(benchmark::VARCHAR = 'overall', measure <> 'expected'), measure, level, per)
), fabtables_auto_priors AS (
    -- The argument of query_table cannot depend on the columns of `source`, so both branches are
    -- planned, and one of them has no rows.
    SELECT COLUMNS('^(id|size|estimate|events|trials|mu|tau2|is_classical|error_message)$')
    FROM fabtables_given_priors WHERE has_given_prior
    UNION ALL BY NAME
    SELECT * EXCLUDE (note) FROM fabtables_moment_priors
), fabtables_with_priors AS (
    FROM query_table(CASE prior WHEN 'given' THEN 'fabtables_given_priors'
        WHEN 'moments' THEN 'fabtables_moment_priors' ELSE 'fabtables_auto_priors' END)
), fabtables_anchored_rows AS (
    SELECT p.*, anchor_low, anchor_high
    FROM fabtables_with_priors AS p LEFT JOIN fabtables_benchmarks USING (id)
), fabtables_unanchored_rows AS (
    SELECT *, NULL::DOUBLE AS anchor_low, NULL::DOUBLE AS anchor_high FROM fabtables_with_priors
), fabtables_corner_rows AS (
    FROM fabtables_expand_corners(
        CASE WHEN fabtables_has_benchmark([], benchmark, preset, prior, se_or_moe, NULL)
            THEN 'fabtables_anchored_rows' ELSE 'fabtables_unanchored_rows' END,
        'fabtables_rounded_rows', measure)
), fabtables_binomial_rows AS (
    FROM fabtables_convert_to_binomial('fabtables_corner_rows')
), fabtables_lookup_rows AS (
    SELECT id, error_message, CASE WHEN error_message IS NULL THEN j.size END AS n,
        CASE WHEN error_message IS NULL THEN j.estimate END AS estimate,
        CASE WHEN error_message IS NULL THEN j.mu END AS mu,
        CASE WHEN error_message IS NULL THEN j.tau2 END AS tau2, anchor_low, anchor_high
    FROM query_table(CASE measure WHEN 'proportion' THEN 'fabtables_corner_rows'
        ELSE 'fabtables_binomial_rows' END) AS j
), fabtables_lookup_results AS MATERIALIZED (
    FROM fabtables_resolve_intervals(
        'fabtables_lookup_rows', method, penalty, level, tolerance, fallback)
), fabtables_proportion_intervals AS (
    SELECT id, per * limits.lower AS fab_lower, per * limits.upper AS fab_upper,
        interval_source AS fab_source, note AS fab_note
    FROM fabtables_lookup_results
), fabtables_widened_intervals AS (
    FROM fabtables_widen_to_margins(
        'fabtables_proportion_intervals', 'fabtables_sizes_from_errors', per)
), fabtables_event_intervals AS (
    FROM fabtables_compute_poisson_limits(
        'fabtables_lookup_results', 'fabtables_binomial_rows', per)
), fabtables_mean_intervals AS (
    FROM fabtables_compute_mean_limits('fabtables_corner_rows', level::DOUBLE)
), fabtables_count_intervals AS (
    FROM fabtables_merge_corners(
        CASE measure WHEN 'proportion' THEN 'fabtables_proportion_intervals'
            ELSE 'fabtables_event_intervals' END,
        'fabtables_rounded_rows')
), fabtables_intervals AS (
    FROM query_table(CASE
        WHEN measure = 'mean' THEN 'fabtables_mean_intervals'
        WHEN measure <> 'proportion' OR se_or_moe IS NULL THEN 'fabtables_count_intervals'
        ELSE 'fabtables_widened_intervals'
    END)
), fabtables_test_inputs AS (
    -- An interval that was widened to a published margin is no longer anchored.
    SELECT b.*, fab_lower, fab_upper,
        fabtables_is_tail_method(method) AND (se_or_moe IS NULL OR low_estimate NOT IN (0, 1))
            AS is_anchored
    FROM fabtables_intervals JOIN fabtables_benchmarks AS b USING (id)
), fabtables_verdicts AS (
    SELECT id AS fabtables_test_id, fab_lower, fab_upper, test_note AS fabtables_test_note,
        fab_benchmark, fab_p, fab_q, fab_versus
    FROM fabtables_add_verdicts('fabtables_test_inputs', measure, method, level, multiplicity)
), fabtables_no_verdicts AS (
    SELECT 0 AS fabtables_test_id, NULL::DOUBLE AS fab_lower, NULL::DOUBLE AS fab_upper,
        NULL::VARCHAR AS fabtables_test_note
    WHERE false
), fabtables_with_prior_columns AS (
    FROM fabtables_add_prior_columns('fabtables_intervals', 'fabtables_moment_priors')
), fabtables_with_null_prior_columns AS (
    SELECT *, NULL::DOUBLE AS fabtables_mu, NULL::DOUBLE AS fabtables_tau2 FROM fabtables_intervals
), fabtables_results AS (
    FROM query_table(CASE prior WHEN 'given' THEN 'fabtables_with_null_prior_columns'
        ELSE 'fabtables_with_prior_columns' END)
), fabtables_with_controlled_estimates AS (
    FROM fabtables_apply_controlled_estimates(
        'fabtables_results', 'fabtables_raw_values', measure, per)
), fabtables_output AS (
    -- mu and tau2 are output columns only if they were derived. The row() contains one placeholder
    -- struct for each column that the lambda matches, and then the priors. So its second field is
    -- the priors exactly when only fabtables_sentinel matches.
    SELECT fabtables_input.*,
        fabtables_result.* EXCLUDE (id, fab_lower, fab_upper, fab_source, fab_note),
        unnest(struct_extract(row(
            UNPACK({'fabtables_placeholder': COLUMNS(lambda c: c = 'fabtables_sentinel'
                OR CASE prior WHEN 'given' THEN c = 'fabtables_id'
                    WHEN 'auto' THEN fabtables_is_prior_column(c) ELSE false END)}),
            {'mu': fabtables_mu, 'tau2': fabtables_tau2}), 2)),
        coalesce(fabtables_test.fab_lower, fabtables_result.fab_lower) AS fab_lower,
        coalesce(fabtables_test.fab_upper, fabtables_result.fab_upper) AS fab_upper, fab_source,
        nullif(concat_ws('; ',
            CASE WHEN (SELECT may_have_posterior_prior FROM fabtables_arguments)
                AND fabtables_result.fab_lower IS NOT NULL
                THEN 'if mu and tau2 are posteriors, as under the paper preset, the coverage is '
                    || 'below the level: summarize with the recommended preset' END,
            fab_note, fabtables_test_note), '') AS fab_note,
        COLUMNS(lambda c: CASE WHEN fabtables_is_test_column(c) THEN fabtables_has_benchmark(
                *, benchmark, preset, prior, se_or_moe, coalesce(n_eff, n::VARCHAR))
            ELSE c = 'fabtables_test_id' END)
    FROM (
        SELECT COLUMNS(lambda c: NOT fabtables_is_result_column(c)
            AND NOT fabtables_is_stale_classical_column(c, *))
        FROM fabtables_source
    ) AS fabtables_input
    JOIN query_table(CASE WHEN se_or_moe IS NULL THEN 'fabtables_results'
        ELSE 'fabtables_with_controlled_estimates' END)
        AS fabtables_result ON fabtables_result.id = fabtables_input.fabtables_id
    LEFT JOIN query_table(
        CASE WHEN fabtables_has_benchmark([], benchmark, preset, prior, se_or_moe, NULL)
            THEN 'fabtables_verdicts' ELSE 'fabtables_no_verdicts' END)
        AS fabtables_test ON fabtables_test_id = fabtables_input.fabtables_id
)
SELECT COLUMNS(lambda c: NOT starts_with(c, 'fabtables_'))
FROM fabtables_output
ORDER BY fabtables_id ASC;

-- The presets are those of fabtables/_presets.py.
CREATE MACRO fab_annotate(
    source, method := NULL, penalty := NULL, level := 0.95, tolerance := 0.01, fallback := NULL,
    n := NULL, y := NULL, estimate := NULL, mu := NULL, tau2 := NULL, tau := NULL,
    preset := NULL, se := NULL, moe := NULL, moe_level := 0.9, per := 1,
    expected := NULL, exposure := NULL, mean := NULL, prior := NULL, group_by := NULL,
    trust_input := false, benchmark := NULL, multiplicity := NULL, totals := NULL
) AS TABLE
FROM fabtables_annotate_rows(
    source,
    coalesce(method, fabtables_get_preset_method(coalesce(preset, 'recommended'))),
    penalty, level, tolerance, fallback,
    coalesce(expected, exposure, n), y, coalesce(mean, estimate), mu, tau2, tau,
    coalesce(preset, 'recommended'),
    CASE WHEN coalesce(expected, exposure, n) IS NULL AND coalesce(se, moe) IS NULL
        AND preset IS DISTINCT FROM 'paper' THEN 'n_eff' END,
    coalesce(se, moe), CASE WHEN moe IS NULL THEN 'se' WHEN se IS NULL THEN 'moe' ELSE 'both' END,
    moe_level, per,
    CASE
        WHEN coalesce(expected, exposure, mean) IS NULL THEN 'proportion'
        WHEN coalesce(exposure, mean) IS NULL AND n IS NULL THEN 'expected'
        WHEN coalesce(expected, mean) IS NULL AND n IS NULL THEN 'exposure'
        WHEN coalesce(expected, exposure) IS NULL AND estimate IS NULL THEN 'mean'
        ELSE 'several'
    END,
    coalesce(prior,
        CASE WHEN preset = 'paper' OR mu IS NOT NULL OR tau2 IS NOT NULL OR tau IS NOT NULL
        THEN 'given' ELSE 'auto' END),
    fabtables_parse_group_names(group_by), trust_input::BOOLEAN, benchmark, multiplicity, totals);

-- fab_summarize: one row per area from posterior draws, like `fabtables summarize`.

-- Returns one row with the headers of `p_cells`, or raises an error.
CREATE MACRO fabtables_check_summarize_arguments(
    p_cells, p_scale, p_level, p_preset, p_direct, p_prior, p_method, p_required_columns,
    p_numeric_columns, p_benchmark, p_multiplicity
) AS TABLE
WITH fabtables_column_matches AS (
    SELECT *,
        list_filter(p_required_columns,
            lambda name: name IS NOT NULL AND NOT list_contains(headers, lower(name)))[1]
            AS missing_column,
        -- Given the columns N and n, DuckDB renames the second to n_1, so N would be selected for n.
        list_filter(p_required_columns || p_numeric_columns, lambda name:
            list_contains(headers, lower(name) || '_1')
                AND NOT list_contains(original_headers, name))[1] AS duplicate_column
    FROM fabtables_get_headers(p_cells)
)
SELECT coalesce(CASE
    WHEN (p_scale IN ('probability', 'logit')) IS NOT TRUE THEN 'scale must be probability or logit'
    WHEN (p_preset IN ('paper', 'recommended')) IS NOT TRUE
        THEN 'preset must be paper or recommended'
    WHEN p_direct NOT IN ('observed', 'assisted') THEN 'direct must be observed or assisted'
    WHEN p_prior NOT IN ('posterior', 'cavity') THEN 'prior must be posterior or cavity'
    WHEN fabtables_get_default_penalty(p_method) IS NULL
        THEN 'method must be one of ' || fabtables_get_method_names() || '; got ' || p_method
    WHEN reserved_name_error IS NOT NULL THEN reserved_name_error
    WHEN missing_column IS NOT NULL
        THEN p_cells || ' has no column ' || missing_column || ' among '
            || array_to_string(original_headers, ', ') || '. Map one, as in n := ''asked'''
    WHEN duplicate_column = 'n' THEN 'the column N would be taken for the sample size n. Rename it'
    WHEN duplicate_column IS NOT NULL
        THEN 'two columns are called ' || duplicate_column || ', ignoring case. Rename one'
    WHEN list_unique(list_transform(p_numeric_columns, lambda name: lower(name)))
        < len(p_numeric_columns)
        THEN 'one column would fill two roles, among ' || array_to_string(p_numeric_columns, ', ')
    WHEN typeof(p_benchmark) <> 'VARCHAR'
        THEN fabtables_check_benchmark_value(TRY_CAST(p_benchmark AS DOUBLE), 1)
END, fabtables_check_level('level', p_level),
    fabtables_check_benchmark(p_benchmark, p_multiplicity, p_preset)) AS error_message,
    headers, original_headers
FROM fabtables_column_matches
WHERE CASE WHEN error_message IS NULL THEN true ELSE error('fab_summarize: ' || error_message) END;

-- Returns one row, or raises an error if the draws are incomplete, are not rates, or contradict the
-- counts. fabtables/_estimators/mrp/agreement.py has the same rule for the counts.
CREATE MACRO fabtables_check_draws(p_sums, p_cells, p_variable, p_trust_input) AS TABLE
WITH fabtables_predictions AS (
    SELECT count(*) AS total_draws, bit_xor(draw_hash) AS total_checksum,
        avg(predicted_count) AS e, var_samp(predicted_count) AS v
    FROM (
        SELECT draw_hash, sum(s) AS predicted_count
        FROM query_table(p_sums) WHERE id IS NULL GROUP BY draw_hash)
), fabtables_cell_totals AS (
    SELECT sum(trials) AS n, sum(successes) AS y, bool_or(id <> c.area_id) AS has_cells,
        bool_and(are_integers) AS are_all_integers,
        arg_min(element, id) FILTER (draw_count IS NULL) AS absent_element,
        arg_min(element, id) FILTER (draw_count <> total_draws OR draw_checksum <> total_checksum)
            AS unbalanced_element
    FROM fabtables_predictions, query_table(p_cells) AS c LEFT JOIN query_table(p_sums) USING (id)
)
SELECT true AS is_valid FROM fabtables_cell_totals, fabtables_predictions
WHERE CASE
    WHEN absent_element IS NOT NULL
        THEN error('fab_summarize: cells needs one row for each element of ' || p_variable
            || ', but its element ' || absent_element || ' has no draws')
    WHEN unbalanced_element IS NOT NULL
        THEN error('fab_summarize: element ' || unbalanced_element || ' needs exactly one value in '
            || 'each of the ' || total_draws || ' draws. If each chain numbers its own draws, add '
            || 'draw := [''chain'', ''draw'']')
    WHEN total_draws < 2 THEN error('fab_summarize: at least 2 draws are needed; got ' || total_draws)
    WHEN are_all_integers THEN error(fabtables_format_integer_draws_error(p_variable))
    WHEN p_trust_input OR n = 0 THEN true
    WHEN pow(y - e, 2) > 16 * greatest(v, e * (1 - e / n), y * (1 - y / n), 1)
        AND abs(fabtables_logit((y + 0.5) / (n + 1)) - fabtables_logit((e + 0.5) / (n + 1)))
            > ln(CASE WHEN has_cells THEN 1.1 ELSE 4e0 / 3 END)
        THEN error(printf('fab_summarize: the counts have an overall rate of %.3g, but the draws '
            || 'predict %.3g for the same sample. Likely causes: ', y / n, e / n)
            || 'the draws are of true prevalence and the counts are of an imperfect test (use '
            || 'fabtables summarize, with --sensitivity and --specificity); the draws are on another '
            || 'scale or of another outcome (check scale, variable and y); the cells are numbered '
            || 'in the wrong order (check element)'
            || CASE WHEN has_cells THEN '' ELSE '; the draws are poststratified and the counts are '
                || 'from an unrepresentative sample (pass each cell''s draws and population)' END
            || '. If the input is correct, add trust_input := true')
    ELSE true END;

-- Returns each area's posterior summaries and prior, from rows of (area_id, group_id, rate, s, size,
-- success_count, weighted_rate), one for each draw. s is the area's expected number of successes,
-- and weighted_rate is the expected rate of its weighted sample.
CREATE MACRO fabtables_compute_cavity_priors(p_rates, p_level) AS TABLE
WITH fabtables_logits AS (
    SELECT *, fabtables_logit(rate) AS t,
        CASE WHEN size > 0 THEN fabtables_logit(s / size) ELSE 0 END AS r
    FROM query_table(p_rates)
), fabtables_posterior AS (
    -- The cavity prior is by Stein's identity: see fabtables/_estimators/mrp/cavity.py.
    SELECT area_id, group_id,
        CASE WHEN count(t) = count(*) THEN avg(t) END AS mean_t,
        CASE WHEN count(t) = count(*) THEN var_samp(t) END AS var_t,
        CASE WHEN count(r) = count(*) AND covar_samp(r, s) <= 0.9
            THEN covar_samp(t, r) / (1 - covar_samp(r, s)) END AS b,
        avg(success_count - s) AS residual, covar_samp(t, s) AS cov_ts,
        -- These detect an interaction with the area: see _compute_variance_ratios in
        -- fabtables/_estimators/mrp/area_statistics.py, which has the same thresholds.
        nullif(avg(rate * (1 - rate)), 0) AS bernoulli_variance,
        var_pop(rate - weighted_rate) / bernoulli_variance AS adjustment_variance,
        coalesce(max(size) * var_pop(rate - s / nullif(size, 0)) / bernoulli_variance, 0)
            AS unweighted_variance_ratio,
        avg(rate) AS posterior_mean,
        -- An invalid level must not fail here, before its error message is raised.
        quantile_cont(rate, list_transform([-1, 1], lambda side:
            (1 + side * greatest(least(p_level::DOUBLE, 1), 0)) / 2)) AS credible_limits
    FROM fabtables_logits GROUP BY area_id, group_id
), fabtables_other_posteriors AS (
    -- The prior of an area with no cavity prior: see fabtables/_estimators/mrp/fallback_priors.py.
    SELECT *, count(var_t) OVER fabtables_others AS other_count,
        avg(mean_t) OVER fabtables_others AS other_mu,
        avg(mean_t * mean_t + var_t) OVER fabtables_others AS other_second_moment
    FROM fabtables_posterior
    WINDOW fabtables_others AS (PARTITION BY group_id
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING EXCLUDE CURRENT ROW)
)
SELECT * EXCLUDE (group_id), mean_t - b * residual AS cavity_mu, var_t + b * cov_ts AS cavity_tau2,
    other_second_moment - other_mu * other_mu AS other_tau2,
    CASE
        WHEN abs(cavity_mu) <= 100 AND cavity_tau2 > 1e-12 AND cavity_tau2 <= 100
            AND unweighted_variance_ratio <= 0.1 THEN 'cavity'
        WHEN other_count >= 4 AND other_tau2 > 1e-12 AND other_tau2 < 100 THEN 'moments'
        ELSE 'flat'
    END AS cavity_kind
FROM fabtables_other_posteriors;

CREATE MACRO fabtables_sum_shifted_rates(terms, shift) AS
list_sum(list_transform(terms, lambda term: term.size / (1 + exp(-term.eta - shift))));

-- Returns each area's direct estimate and effective size, from its cells and their mean logits eta.
-- See fabtables/_estimators/mrp/direct_estimates.py.
CREATE MACRO fabtables_compute_direct_estimates(p_cells, p_direct) AS TABLE
WITH fabtables_direct_sums AS (
    SELECT area_id, sum(trials) AS n, sum(observed) / nullif(sum(population), 0) AS observed_share,
        pow(sum(observed), 2) / sum(observed * observed / trials) FILTER (observed > 0)
            AS observed_size,
        sum(observed * (successes / trials)) FILTER (observed > 0) / sum(observed) AS observed_mean,
        sum(weight * trials) AS weighted_trials, sum(weight * successes) AS weighted_successes,
        sum(weight * weight * trials) AS weight_square_sum, sum(population) AS total_population,
        list({'size': weight * trials, 'eta': eta}) FILTER (trials > 0) AS sample_terms,
        list({'size': population, 'eta': eta}) AS population_terms
    FROM query_table(p_cells) GROUP BY area_id
), fabtables_shifted AS MATERIALIZED (
    -- The model-assisted estimate: bisection finds the shift of the model's logits that fits the
    -- area's data.
    SELECT *, list_reduce(
        list_transform(range(51), lambda k: CASE WHEN k = 0 THEN 0 ELSE 120 / pow(2, k) END),
        lambda delta, stride: CASE
            WHEN fabtables_sum_shifted_rates(sample_terms, delta) < weighted_successes
            THEN delta + stride ELSE delta - stride END
    ) AS fitted_shift
    FROM fabtables_direct_sums
)
SELECT area_id, n,
    coalesce(CASE p_direct
        WHEN 'observed' THEN observed_size
        ELSE weighted_trials * weighted_trials / nullif(weight_square_sum, 0)
    END, 0) AS n_eff,
    CASE
        WHEN p_direct = 'observed' OR n = 0 THEN observed_mean
        WHEN weighted_successes IN (0, weighted_trials) THEN weighted_successes / weighted_trials
        ELSE least(fabtables_sum_shifted_rates(population_terms, fitted_shift)
            / total_population, 1)
    END AS estimate,
    observed_share
FROM fabtables_shifted;

-- Returns (area_id, fab_lower, ..., fab_versus) for the areas of fabtables_summarize_areas. The
-- overall value is the population-weighted posterior mean, or without populations the pooled
-- proportion.
CREATE MACRO fabtables_compute_area_intervals(
    p_areas, p_method, p_level, p_preset, p_benchmark, p_multiplicity, p_group_by
) AS TABLE
WITH fabtables_overall_weights AS (
    SELECT *, area_id AS id, CASE p_preset WHEN 'paper' THEN n ELSE n_eff END AS size,
        CASE WHEN has_population THEN area_population ELSE n END AS overall_weight,
        CASE WHEN n = 0 THEN 'the area has no respondents'
                || CASE WHEN len(p_group_by) > 0 THEN ' in this group' ELSE '' END
            WHEN mu IS NULL THEN 'mu is missing or not a number'
            ELSE fabtables_check_linked_prior(mu, tau2, NULL::DOUBLE) END AS error_message
    FROM query_table(p_areas)
), fabtables_with_overall_values AS (
    SELECT *, 0 AS rounding_range,
        sum(overall_weight * CASE WHEN has_population THEN posterior_mean ELSE estimate END)
            OVER fabtables_group / sum(overall_weight) OVER fabtables_group AS overall_value,
        overall_weight / sum(CASE WHEN n > 0 THEN overall_weight END) OVER fabtables_group
            AS weight_share,
        -- By default there is no benchmark if each group has one area, which is its overall value.
        CASE WHEN p_benchmark IS NULL
            THEN p_preset <> 'paper' AND count(*) OVER () > count(DISTINCT group_id) OVER ()
            ELSE p_benchmark::VARCHAR = 'overall' END AS is_overall
    FROM fabtables_overall_weights
    WINDOW fabtables_group AS (PARTITION BY group_id)
), fabtables_benchmarks AS MATERIALIZED (
    SELECT * EXCLUDE (anchor_low, anchor_high),
        CASE WHEN error_message IS NOT NULL THEN NULL WHEN is_overall THEN overall_value
            ELSE fabtables_resolve_value(p_benchmark, area_benchmark) END AS null_value,
        CASE WHEN is_overall THEN anchor_low ELSE null_value END AS anchor_low,
        CASE WHEN is_overall THEN anchor_high ELSE null_value END AS anchor_high
    FROM fabtables_add_overall_anchors('fabtables_with_overall_values', 'proportion', p_level)
), fabtables_lookup_rows AS (
    SELECT id, error_message, CASE WHEN error_message IS NULL THEN size END AS n,
        CASE WHEN error_message IS NULL THEN estimate END AS estimate,
        CASE WHEN error_message IS NULL THEN mu END AS mu,
        CASE WHEN error_message IS NOT NULL THEN NULL
            WHEN prior_kind = 'flat' AND p_preset <> 'paper' AND fabtables_is_tail_method(p_method)
            THEN 'infinity'::DOUBLE ELSE tau2 END AS tau2,
        anchor_low, anchor_high
    FROM fabtables_benchmarks
), fabtables_test_inputs AS (
    SELECT id, group_id, limits.lower AS fab_lower, limits.upper AS fab_upper,
        interval_source AS fab_source,
        CASE WHEN prior_kind = 'flat' AND fab_lower IS NOT NULL
            THEN 'the draws cannot give a prior without this area''s data, so a flat one is used'
            ELSE note END AS fab_note,
        null_value, null_value AS fab_benchmark, estimate AS low_estimate, size AS low_size,
        estimate AS high_estimate, size AS high_size,
        fabtables_is_tail_method(p_method) AS is_anchored
    FROM fabtables_resolve_intervals('fabtables_lookup_rows', p_method, NULL, p_level, 0.01, NULL)
    JOIN fabtables_benchmarks USING (id)
)
SELECT id AS area_id, fab_lower, fab_upper, fab_source, fab_note, fab_benchmark, fab_p, fab_q,
    fab_versus
FROM fabtables_add_verdicts(
    'fabtables_test_inputs', 'proportion', p_method, p_level, p_multiplicity);

CREATE MACRO fabtables_summarize_areas(
    p_draws, p_cells, p_variable, p_scale, p_level, p_preset, p_direct, p_prior, p_method,
    p_has_intervals, p_draw, p_draw_element, p_value, p_element, p_domain, p_population, p_n, p_y,
    p_weight, p_group_by, p_benchmark, p_multiplicity, p_trust_input
) AS TABLE
WITH fabtables_source AS MATERIALIZED (
    SELECT *, row_number() OVER () AS fabtables_id, NULL AS fabtables_sentinel
    FROM query_table(p_cells)
), fabtables_arguments AS (
    FROM fabtables_check_summarize_arguments(
        p_cells, p_scale, p_level, p_preset, p_direct, p_prior, p_method,
        [p_element, p_domain, p_population, p_n, p_y, p_weight,
            fabtables_get_benchmark_header(p_benchmark)] || p_group_by,
        [coalesce(p_population, 'population'), p_n, p_y], p_benchmark, p_multiplicity)
), fabtables_valid_cells AS MATERIALIZED (
    FROM fabtables_read_cells('fabtables_source', 'fabtables_arguments', p_variable, p_element,
        p_domain, coalesce(p_population, 'population'), p_n, p_y,
        coalesce(p_weight, 'respondent_weight'), fabtables_get_benchmark_header(p_benchmark),
        p_group_by)
), fabtables_long_draws AS (
    FROM fabtables_unpivot_draws(p_draws, p_variable, p_draw, p_draw_element, p_value)
), fabtables_draw_sums AS MATERIALIZED (
    FROM fabtables_sum_draws('fabtables_long_draws', 'fabtables_valid_cells', p_variable, p_scale)
), fabtables_area_totals AS MATERIALIZED (
    SELECT area_id, group_id, has_population, min(cell_benchmark) AS area_benchmark,
        sum(population) AS area_population, sum(trials) AS size, sum(successes) AS success_count,
        sum(weight * trials) AS weighted_size,
        min(min(sort_index)) OVER (PARTITION BY domain_key) AS domain_order,
        min(min(sort_index)) OVER (PARTITION BY group_id) AS group_order
    FROM fabtables_valid_cells GROUP BY area_id, domain_key, group_id, has_population
), fabtables_area_rates AS (
    SELECT area_id, group_id, least(population_sum / area_population, 1) AS rate, s, size,
        success_count, weighted_s / nullif(weighted_size, 0) AS weighted_rate
    FROM fabtables_draw_sums JOIN fabtables_area_totals USING (area_id) WHERE area_population > 0
), fabtables_cell_logits AS (
    SELECT c.*, logit_sum / draw_count AS eta
    FROM fabtables_valid_cells AS c JOIN fabtables_draw_sums USING (id)
), fabtables_areas AS MATERIALIZED (
    SELECT a.* EXCLUDE (size, success_count, weighted_size), n,
        CASE WHEN p_direct = 'assisted' AND n_eff * adjustment_variance > 0.02
            THEN n_eff / (1 + n_eff * adjustment_variance) ELSE n_eff END AS n_eff,
        estimate, observed_share,
        CASE WHEN p_prior = 'posterior' THEN mean_t WHEN cavity_kind = 'moments' THEN other_mu
            WHEN cavity_kind = 'cavity' THEN cavity_mu
            WHEN cavity_kind = 'flat' THEN fabtables_get_flat_mu() END AS mu,
        CASE WHEN p_prior = 'posterior' THEN var_t WHEN cavity_kind = 'moments' THEN other_tau2
            WHEN cavity_kind = 'cavity' THEN cavity_tau2
            WHEN cavity_kind = 'flat' THEN fabtables_get_flat_tau2() END AS tau2,
        posterior_mean, credible_limits[1] AS credible_lower, credible_limits[2] AS credible_upper,
        success_count AS events, p_direct AS direct_kind,
        CASE WHEN p_prior = 'cavity' THEN coalesce(cavity_kind, 'cavity') ELSE p_prior END
            AS prior_kind
    FROM fabtables_check_draws(
            'fabtables_draw_sums', 'fabtables_valid_cells', p_variable, p_trust_input),
        fabtables_area_totals AS a
    LEFT JOIN fabtables_compute_direct_estimates('fabtables_cell_logits', p_direct) USING (area_id)
    LEFT JOIN fabtables_compute_cavity_priors('fabtables_area_rates', p_level) USING (area_id)
    WHERE is_valid
), fabtables_requested_areas AS (
    FROM fabtables_areas WHERE p_has_intervals
), fabtables_summary AS (
    SELECT COLUMNS(lambda c: CASE
        WHEN fabtables_is_test_column(c)
            THEN p_preset <> 'paper' AND p_benchmark::VARCHAR IS DISTINCT FROM 'none'
        WHEN starts_with(c, 'fab_') THEN p_has_intervals
        WHEN ends_with(c, '_kind') THEN p_has_intervals OR p_direct = 'assisted' OR p_prior = 'cavity'
        ELSE c NOT IN ('group_id', 'has_population', 'area_benchmark', 'area_population') END)
    FROM (
        FROM fabtables_areas LEFT JOIN fabtables_compute_area_intervals(
            'fabtables_requested_areas', p_method, p_level, p_preset, p_benchmark, p_multiplicity,
            p_group_by) USING (area_id))
)
SELECT fabtables_labels.* EXCLUDE (fabtables_id, fabtables_sentinel),
    fabtables_summary.* EXCLUDE (area_id, domain_order, group_order)
FROM fabtables_summary JOIN (
    SELECT COLUMNS(lambda c: lower(trim(c)) = lower(p_domain) OR c = 'fabtables_id'),
        COLUMNS(lambda c: fabtables_matches_any_header(c, p_group_by))
    FROM fabtables_source
) AS fabtables_labels ON fabtables_id = fabtables_summary.area_id
ORDER BY fabtables_summary.domain_order ASC, fabtables_summary.group_order ASC;

-- The presets are those of fabtables/_presets.py.
CREATE MACRO fab_summarize(
    draws, cells, variable := 'theta', scale := 'probability', level := 0.95,
    preset := 'recommended', direct := NULL, prior := NULL, method := NULL, draw := 'draw',
    draw_element := 'element', value := 'value', element := 'element', domain := 'domain',
    population_count := NULL, n := 'n', y := 'y', respondent_weight := NULL, group_by := NULL,
    benchmark := NULL, multiplicity := NULL, trust_input := false
) AS TABLE
FROM fabtables_summarize_areas(
    draws, cells, variable, scale, level, preset,
    coalesce(direct, CASE preset WHEN 'paper' THEN 'observed' ELSE 'assisted' END),
    coalesce(prior, CASE preset WHEN 'paper' THEN 'posterior' ELSE 'cavity' END),
    coalesce(method, fabtables_get_preset_method(preset)),
    preset IS DISTINCT FROM 'paper' OR method IS NOT NULL,
    fabtables_parse_group_names(draw), draw_element::VARCHAR, value::VARCHAR, element::VARCHAR,
    domain::VARCHAR, population_count::VARCHAR, n::VARCHAR, y::VARCHAR, respondent_weight::VARCHAR,
    fabtables_parse_group_names(group_by), benchmark, multiplicity, trust_input::BOOLEAN);

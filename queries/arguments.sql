-- The defaults and validation of fab_annotate's arguments.

CREATE MACRO fabtables_has_given_prior(headers, prior) AS
prior = 'given' OR prior = 'auto'
    AND len(list_filter(headers, lambda name: fabtables_is_prior_column(name))) > 0;

-- By default there is a benchmark only if the priors are derived, and the overall value can be
-- pooled: it cannot from standard errors or effective sizes.
CREATE MACRO fabtables_has_benchmark(headers, benchmark, preset, prior, se_or_moe, size_header) AS
coalesce(benchmark::VARCHAR <> 'none', preset <> 'paper' AND se_or_moe IS NULL
    AND NOT fabtables_has_given_prior(headers, prior)
    AND NOT (size_header IS NOT DISTINCT FROM 'n_eff'
        AND len(list_filter(headers, lambda name: lower(trim(name)) = 'n_eff')) > 0));

CREATE MACRO fabtables_get_benchmark_header(benchmark) AS
CASE WHEN typeof(benchmark) = 'VARCHAR' AND benchmark::VARCHAR NOT IN ('overall', 'none')
    THEN benchmark::VARCHAR END;

-- Returns one row, or raises an error.
CREATE MACRO fabtables_check_annotate_arguments(
    source, method, penalty, level, tolerance, fallback, n, y, estimate, mu, tau2, tau, preset,
    n_eff, se_or_moe, se_or_moe_name, moe_level, per, measure, prior, group_by, benchmark,
    multiplicity, totals
) AS TABLE
WITH fabtables_source_headers AS (
    SELECT *, fabtables_has_given_prior(headers, prior) AS has_given_prior,
        fabtables_has_benchmark(
            headers, benchmark, preset, prior, se_or_moe, coalesce(n_eff, n::VARCHAR))
            AS has_benchmark,
        fabtables_check_benchmark(benchmark, multiplicity, preset) AS benchmark_error,
        CASE WHEN measure <> 'mean' THEN fabtables_check_benchmark_value(
                fabtables_resolve_value(benchmark, NULL),
                CASE measure WHEN 'proportion' THEN per::DOUBLE ELSE 'infinity' END)
            WHEN NOT isfinite(fabtables_resolve_value(benchmark, NULL))
                THEN 'benchmark must be finite'
        END AS benchmark_value_error
    FROM fabtables_get_headers(source)
), fabtables_requirements AS (
    -- Each inner list has alternative column names, of which one must exist.
    SELECT *, list_filter([
        [fabtables_resolve_header(n, se_or_moe, 'n'), n_eff],
        [se_or_moe::VARCHAR],
        [fabtables_resolve_header(y, estimate,
            CASE WHEN se_or_moe IS NULL THEN 'y' ELSE 'estimate' END),
            CASE WHEN y IS NULL AND estimate IS NULL AND se_or_moe IS NULL THEN 'estimate' END],
        [fabtables_resolve_header(estimate, 0, NULL)],
        [fabtables_get_benchmark_header(benchmark)]
    ] || list_transform(group_by, lambda name: [name])
    || CASE WHEN NOT has_given_prior THEN [] ELSE [
        [fabtables_resolve_header(mu, NULL, 'mu')],
        [fabtables_resolve_header(tau2, tau, 'tau2'),
            CASE WHEN tau2 IS NULL AND tau IS NULL THEN 'tau' END],
        [fabtables_resolve_header(tau, 0, NULL)]
    ] END, lambda names: names[1] IS NOT NULL) AS expected_columns
    FROM fabtables_source_headers
), fabtables_column_matches AS (
    SELECT *,
        flatten(list_filter(expected_columns, lambda names: NOT list_has_any(
            headers, [lower(names[1]), lower(names[2])]))) AS missing_columns,
        -- Given the columns N and n, DuckDB renames the second to n_1, so N would be selected for
        -- n.
        list_filter(flatten(expected_columns),
            lambda name: list_contains(headers, lower(name) || '_1')
            AND NOT list_contains(original_headers, name)) AS duplicate_columns,
        list_filter(list_transform(flatten(expected_columns), lambda name: lower(name)),
            lambda name: list_contains(headers, name)) AS selected_columns
    FROM fabtables_requirements
), fabtables_validation AS (
    SELECT
        CASE
            WHEN fabtables_get_preset_method(preset) IS NULL
                THEN 'preset must be paper or recommended'
            WHEN fabtables_get_default_penalty(method) IS NULL
                THEN 'method must be one of ' || fabtables_get_method_names()
                    || '; got ' || coalesce(method, 'NULL')
            WHEN prior NOT IN ('auto', 'given', 'moments')
                THEN 'prior must be auto, given or moments; got ' || prior
                    || CASE prior WHEN 'held-out' THEN ', which needs fabtables annotate'
                        ELSE '' END
            WHEN benchmark_error IS NOT NULL THEN benchmark_error
            WHEN multiplicity IS NOT NULL AND NOT has_benchmark
                THEN fabtables_check_benchmark('none', multiplicity, preset)
            WHEN totals::VARCHAR <> 'none'
                THEN 'totals must be none, if given; got ' || totals
                    || '. Exclude the totals with WHERE'
            WHEN has_given_prior AND NOT has_benchmark AND len(group_by) > 0
                THEN 'group_by applies only to derived priors and benchmarks. Remove group_by, or '
                    || 'add prior := ''moments'' and EXCLUDE any columns mu and tau2'
            WHEN prior = 'moments' AND (mu::VARCHAR <> 'mu' OR tau2 IS NOT NULL OR tau IS NOT NULL)
                THEN 'prior := ''moments'' derives mu and tau2: leave out mu, tau2 and tau'
            WHEN measure = 'several'
                THEN 'expected or exposure replaces n, and mean replaces estimate: pass only one'
            WHEN measure <> 'proportion' AND NOT fabtables_is_tail_method(method)
                THEN method || ' is one of the paper''s methods, which are for proportions. '
                    || 'Omit method and preset'
            WHEN measure = 'mean' AND se_or_moe IS NULL THEN 'mean requires se or moe'
            WHEN measure = 'mean' AND per <> 1 THEN 'per does not apply to mean; got ' || per
            WHEN penalty NOT IN ('all-in', 'none')
                THEN 'penalty must be all-in or none; got ' || penalty
            WHEN penalty = 'all-in' AND fabtables_is_tail_method(method)
                THEN method || ' takes no penalty; got ' || penalty
            WHEN fabtables_check_level('level', level) IS NOT NULL
                THEN fabtables_check_level('level', level)
            WHEN (tolerance::DOUBLE BETWEEN 0 AND 1) IS NOT TRUE
                THEN 'tolerance must be from 0 to 1; got ' || coalesce(tolerance::VARCHAR, 'NULL')
            WHEN se_or_moe_name = 'both'
                OR (se_or_moe IS NOT NULL AND (n IS NOT NULL OR y IS NOT NULL))
                THEN 'se and moe cannot be combined with each other, or with n or y'
            WHEN fabtables_check_level('moe_level', moe_level) IS NOT NULL
                THEN fabtables_check_level('moe_level', moe_level)
            WHEN (per::DOUBLE BETWEEN 1 AND 1e12) IS NOT TRUE THEN 'per must be from 1 to 1e12'
            WHEN benchmark_value_error IS NOT NULL THEN benchmark_value_error
            WHEN se_or_moe IS NOT NULL AND measure = 'proportion'
                AND list_contains(headers, 'n_eff')
                THEN source || ' already has n_eff. Rename or EXCLUDE it first'
            WHEN fallback NOT IN ('exact', 'nearest', 'none')
                THEN 'fallback must be exact, nearest or none; got ' || fallback
            WHEN fallback = 'exact' AND fabtables_get_default_fallback() <> 'exact'
                THEN 'fallback exact needs Python: use fabtables sql, or extend --for FILE'
            WHEN list_contains(headers, 'apparent_estimate') AND estimate IS NULL AND y IS NULL
                THEN source || ' has apparent_estimate, so its estimates are corrected for an '
                    || 'imperfect test. Their intervals need the fabtables command'
            -- Only the intervals in the output of fit, summarize or fab_summarize are replaced.
            WHEN list_has_any(headers, ['fab_lower', 'fab_upper', 'fab_source', 'fab_note'])
                AND NOT list_has_all(headers, ['posterior_mean', 'prior_kind'])
                THEN source || ' already has fab_lower, fab_upper, fab_source or fab_note. '
                    || 'Rename or EXCLUDE them first'
            WHEN prior = 'moments' AND list_has_any(headers, ['mu', 'tau2'])
                THEN source || ' already has mu or tau2. Rename or EXCLUDE them first'
            WHEN reserved_name_error IS NOT NULL THEN reserved_name_error
            WHEN len(missing_columns) > 0
                THEN 'no column ''' || missing_columns[1] || ''' among '
                    || array_to_string(original_headers, ', ')
                    || CASE
                        WHEN list_contains(group_by, missing_columns[1])
                            THEN '. Give group_by one of those'
                        WHEN missing_columns[1] = fabtables_get_benchmark_header(benchmark)
                            THEN '. Give benchmark one of those, overall, none or a number'
                        WHEN missing_columns[1] IN ('mu', 'tau2') AND prior = 'auto'
                            THEN '. A prior needs mu, and tau2 or tau. To derive priors instead, '
                                || 'rename or EXCLUDE any columns mu and tau2'
                        WHEN missing_columns[1] IN ('mu', 'tau2')
                            THEN '. For counts without priors, add '
                            || 'prior := ''moments''; or give a prior, as in mu := -2, tau := 0.5'
                        ELSE '. Map one, as in n := ''total'''
                    END
            WHEN len(duplicate_columns) > 0
                THEN 'two columns are called ' || duplicate_columns[1]
                    || ', ignoring case. Choose one of '
                    || array_to_string(original_headers, ', ')
            WHEN len(selected_columns) > len(list_distinct(selected_columns))
                THEN 'one column would fill two roles, among '
                    || array_to_string(selected_columns, ', ')
                    || '. Name each, as in n := ''total'''
        END AS error_message, headers, has_given_prior, has_benchmark
    FROM fabtables_column_matches
)
SELECT list_contains(headers, 'n') AS has_n, list_contains(headers, n_eff) AS has_n_eff,
    has_given_prior, has_benchmark,
    preset <> 'paper' AND measure = 'proportion' AND has_given_prior AND mu IS NULL
        AND list_contains(headers, 'posterior_mean') AND NOT list_contains(headers, 'prior_kind')
        AS may_have_posterior_prior
FROM fabtables_validation
WHERE CASE WHEN error_message IS NULL THEN true ELSE error('fab_annotate: ' || error_message) END;

-- The classical test against a benchmark, and the anchors that make an interval agree with it. See
-- anchoring.py, classical_test.py and verdicts.py in fabtables/_inference.
--
-- `p_measure` is proportion for binomial counts, mean for normal estimates whose size is 1/se², and
-- anything else for Poisson counts.

-- Returns the error message for the arguments as the user gave them, or NULL if they are valid.
CREATE MACRO fabtables_check_benchmark(benchmark, multiplicity, preset) AS
CASE
    WHEN multiplicity NOT IN ('group', 'all', 'none')
        THEN 'multiplicity must be group, all or none; got ' || multiplicity
    WHEN benchmark::VARCHAR = 'peers' THEN 'benchmark := ''peers'' needs the fabtables command'
    WHEN preset = 'paper' AND benchmark::VARCHAR <> 'none'
        THEN 'preset := ''paper'' tests a benchmark with the FAB test, which needs the fabtables '
            || 'command. For the classical test, omit preset'
    WHEN multiplicity IS NOT NULL AND (benchmark::VARCHAR = 'none' OR preset = 'paper')
        THEN 'multiplicity has no effect without a benchmark. Omit it, or give benchmark'
END;

CREATE MACRO fabtables_check_benchmark_value(value, max_value) AS
CASE WHEN NOT (value > 0 AND value < max_value)
    THEN 'benchmark must be above 0'
        || CASE WHEN isfinite(max_value::DOUBLE) THEN ' and below ' || max_value ELSE '' END
        || ', in the units of the estimates; got ' || value
        || CASE WHEN value > 0 THEN '. If it is in other units, such as percent, give per'
            ELSE '' END
END;

-- Returns the root, on the given `side` of `center`, of (b - center)² = scale · b(1 - b); or
-- without trials, of (b - center)² = scale · b.
CREATE MACRO fabtables_solve_score_bound(center, scale, side, has_trials) AS
(center + scale / 2 + side * sqrt(scale * (center * (1 - has_trials * center) + scale / 4)))
    / (1 + has_trials * scale);

-- Adds (anchor_low, anchor_high) to rows of (overall_value, weight_share, estimate, size,
-- rounding_range). They bound the overall value over the area's outcomes that a test could accept,
-- and do not depend on the area's own outcome. The margins of 0.7 in z and of 3 events allow for
-- the error of the normal approximation.
CREATE MACRO fabtables_add_overall_anchors(p_rows, p_measure, p_level) AS TABLE
WITH fabtables_anchor_z AS MATERIALIZED (
    SELECT 0.7 + fabtables_compute_z(1 - 2 * fabtables_get_share_clip() * (1 - p_level::DOUBLE))
        AS anchor_z
), fabtables_other_areas AS (
    SELECT *, weight_share / (1 - weight_share) AS weight_odds,
        (overall_value - weight_share * estimate) / (1 - weight_share) AS other_value,
        pow(weight_odds * anchor_z, 2) / size AS score_scale,
        weight_odds * (3 + rounding_range) / size AS event_margin
    FROM query_table(p_rows), fabtables_anchor_z
), fabtables_score_centers AS (
    SELECT *,
        least(greatest(other_value - event_margin, 0), CASE p_measure WHEN 'proportion' THEN 1 END)
            AS low_center,
        least(greatest(other_value + event_margin, 0), CASE p_measure WHEN 'proportion' THEN 1 END)
            AS high_center
    FROM fabtables_other_areas
)
SELECT * EXCLUDE (
        anchor_z, weight_odds, other_value, score_scale, event_margin, low_center, high_center),
    CASE WHEN other_value IS NULL THEN NULL WHEN weight_share >= 1 THEN '-infinity'::DOUBLE
        WHEN p_measure = 'mean' THEN other_value - sqrt(score_scale)
        ELSE fabtables_solve_score_bound(
            low_center, score_scale, -1, (p_measure = 'proportion')::INTEGER) END AS anchor_low,
    CASE WHEN other_value IS NULL THEN NULL WHEN weight_share >= 1 THEN 'infinity'::DOUBLE
        WHEN p_measure = 'mean' THEN other_value + sqrt(score_scale)
        ELSE fabtables_solve_score_bound(
            high_center, score_scale, 1, (p_measure = 'proportion')::INTEGER) END AS anchor_high
FROM fabtables_score_centers;

-- Adds the arguments of fabtables_compute_tail to rows of (null_value, low_estimate, low_size,
-- high_estimate, high_size). The two corners differ for a rounded count, which is tested at the one
-- that is nearer to null_value. Below null_value, successes and failures are exchanged.
--
-- The steps are small, since DuckDB plans an alias or a macro's argument again at each reference.
CREATE MACRO fabtables_add_test_statistics(p_rows, p_measure, p_method) AS TABLE
WITH fabtables_test_settings AS (
    -- point_mass_weight is NULL for a normal test.
    SELECT *, coalesce(fabtables_get_pseudocount(p_method), 0) AS pseudocount,
        CASE WHEN p_measure <> 'mean' THEN fabtables_get_point_mass_weight(p_method) END
            AS point_mass_weight
    FROM query_table(p_rows)
), fabtables_nearer_corners AS (
    SELECT *, (low_estimate * low_size + pseudocount) / (low_size + 2 * pseudocount)
            + (high_estimate * high_size + pseudocount) / (high_size + 2 * pseudocount)
            > 2 * null_value AS is_higher,
        CASE WHEN is_higher THEN low_size ELSE high_size END + 2 * pseudocount AS test_size,
        CASE WHEN is_higher THEN low_estimate ELSE high_estimate END AS corner_estimate
    FROM fabtables_test_settings
), fabtables_binomial_tests AS (
    -- A Poisson count is a binomial one with 1e30 failures.
    SELECT *,
        corner_estimate + pseudocount * (1 - 2 * corner_estimate) / test_size AS test_estimate,
        CASE p_measure WHEN 'proportion' THEN test_size * (1 - test_estimate) ELSE 1e30 END
            AS test_failures,
        CASE p_measure WHEN 'proportion' THEN null_value
            ELSE least(test_size * null_value * 1e-30, 1e-15) END AS theta,
        CASE WHEN is_higher THEN test_size ELSE -test_size END * (test_estimate - null_value)
            AS tail_excess,
        sqrt(test_size * abs(CASE WHEN p_measure = 'mean' THEN 1
            WHEN p_measure <> 'proportion' THEN null_value
            WHEN point_mass_weight > 0 OR fabtables_is_score_method(p_method)
                THEN null_value * (1 - null_value)
            ELSE test_estimate * (1 - test_estimate) END)) AS tail_sd
    FROM fabtables_nearer_corners
)
SELECT * EXCLUDE (pseudocount, corner_estimate, test_size, test_estimate, test_failures, theta),
    CASE WHEN is_higher THEN test_size * test_estimate ELSE test_failures END AS tail_a,
    CASE WHEN is_higher THEN test_failures ELSE test_size * test_estimate END AS tail_b,
    CASE WHEN is_higher THEN theta ELSE 1 - theta END AS tail_x,
    CASE WHEN is_higher THEN 1 - theta ELSE theta END AS tail_q,
    -- Near the mean of a large count, a normal tail is corrected for continuity and skewness.
    CASE WHEN point_mass_weight IS NULL
            THEN CASE WHEN tail_excess <= 0 THEN 0 ELSE tail_excess / tail_sd END
        WHEN tail_sd > 50 AND tail_excess BETWEEN -0.5 AND tail_sd
            THEN (tail_excess + 0.5 - point_mass_weight
                - (tail_q - tail_x) * (pow(tail_excess / tail_sd, 2) - 1) / 6) / tail_sd
    END AS tail_z
FROM fabtables_binomial_tests;

-- Returns the probability of an estimate at least as far from the benchmark, on the same side. It
-- is 1/2 for a benchmark between a rounded count's corners.
CREATE MACRO fabtables_compute_tail(a, b, x, q, excess, sd, z, point_mass_weight) AS
CASE
    WHEN z IS NOT NULL THEN fabtables_compute_normal_tail(z)
    WHEN excess <= -0.5 THEN 0.5
    WHEN a = 0 OR q = 0 THEN point_mass_weight
    WHEN x = 0 THEN 0
    ELSE fabtables_compute_binomial_tail(a, b, x, q, excess, sd, point_mass_weight)
END;

-- Adds (fab_p, fab_q, fab_versus) to the rows of fabtables_add_test_statistics that also have
-- (group_id, fab_lower, fab_upper, fab_benchmark, is_anchored). A row whose fab_benchmark is NULL
-- is not tested. fab_benchmark is null_value in the units of the limits.
CREATE MACRO fabtables_add_verdicts(p_rows, p_measure, p_method, p_level, p_multiplicity) AS TABLE
WITH fabtables_trimmed_intervals AS (
    -- An exact anchored interval excludes every benchmark that the test rejects. A looked-up one is
    -- slightly wider, so it is trimmed where that alone includes the benchmark. Only a benchmark
    -- near a limit is tested here, so that a query without p-values does not compute them all.
    SELECT *, CASE WHEN is_anchored AND fab_benchmark BETWEEN fab_lower AND fab_upper
            AND CASE WHEN is_higher THEN fab_benchmark - fab_lower
                ELSE fab_upper - fab_benchmark END <= 0.05 * (fab_upper - fab_lower)
        THEN 2 * fabtables_compute_tail(
            tail_a, tail_b, tail_x, tail_q, tail_excess, tail_sd, tail_z, point_mass_weight)
            <= 1 - p_level::DOUBLE END AS is_trimmed
    FROM fabtables_add_test_statistics(p_rows, p_measure, p_method)
), fabtables_tail_probabilities AS (
    SELECT * EXCLUDE (tail_b, tail_x, tail_excess, tail_sd, tail_z) REPLACE (
        CASE WHEN is_trimmed AND is_higher THEN nextafter(fab_benchmark, 'infinity'::DOUBLE)
            ELSE fab_lower END AS fab_lower,
        CASE WHEN is_trimmed AND NOT is_higher THEN nextafter(fab_benchmark, '-infinity'::DOUBLE)
            ELSE fab_upper END AS fab_upper),
        CASE WHEN fab_benchmark IS NOT NULL THEN fabtables_compute_tail(
            tail_a, tail_b, tail_x, tail_q, tail_excess, tail_sd, tail_z, point_mass_weight) END
            AS tail_probability
    FROM fabtables_trimmed_intervals
), fabtables_p_values AS (
    -- The two mid-p tails of one count sum to 1, so the other one may be the smaller.
    SELECT * EXCLUDE (tail_a, tail_q, tail_probability, point_mass_weight, is_trimmed),
        CASE WHEN tail_probability IS NULL OR tail_probability < 0.5 THEN 2 * tail_probability
            WHEN point_mass_weight < 1 AND low_estimate = high_estimate
                AND tail_a > 0 AND tail_q > 0 THEN greatest(2 - 2 * tail_probability, 0)
            ELSE 1 END AS fab_p,
        CASE WHEN fab_benchmark IS NULL THEN -1 WHEN p_multiplicity = 'all' THEN 0
            ELSE group_id END AS test_family
    FROM fabtables_tail_probabilities
), fabtables_adjusted_p_values AS (
    -- Benjamini and Hochberg's adjustment.
    SELECT *, min(scaled_p) OVER (
        PARTITION BY test_family ORDER BY fab_p DESC, scaled_p ASC ROWS UNBOUNDED PRECEDING)
        AS fab_q
    FROM (
        SELECT *, fab_p / cume_dist() OVER (PARTITION BY test_family ORDER BY fab_p ASC) AS scaled_p
        FROM fabtables_p_values)
), fabtables_unadjusted_p_values AS (
    SELECT *, fab_p AS fab_q FROM fabtables_p_values
)
-- An unanchored interval can disagree with the test, and then decides the verdict.
SELECT *, CASE
    WHEN fab_p IS NULL THEN NULL
    WHEN fab_benchmark BETWEEN fab_lower AND fab_upper
        OR fab_lower IS NULL AND fab_p > 1 - p_level::DOUBLE THEN 'similar'
    ELSE CASE WHEN fab_q > 1 - p_level::DOUBLE THEN 'possibly ' ELSE '' END
        || CASE WHEN coalesce(fab_lower > fab_benchmark, is_higher) THEN 'higher' ELSE 'lower' END
END AS fab_versus
FROM query_table(CASE p_multiplicity WHEN 'none' THEN 'fabtables_unadjusted_p_values'
    ELSE 'fabtables_adjusted_p_values' END);

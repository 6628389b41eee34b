-- The steps that differ between proportions, event counts and means, as in fabtables/_measures.
--
-- Each measure has a macro that adds these columns to the rows of fabtables_inputs: estimate and
-- size; trials and events, if they are additive; overall_weight, the weight in the overall value;
-- and error_message, for an invalid row. The valid ranges are those of
-- fabtables/_stats/valid_ranges.py.

-- True if `reported` is neither within 0.1% of `computed` nor equal to it rounded to 2 or more
-- decimal digits. `reported` may have been stored in single precision, as in Stata.
CREATE MACRO fabtables_is_mismatch(computed, reported) AS
CASE WHEN abs(computed - reported) > 1e-3 * abs(computed) THEN NOT list_bool_or(list_transform(
    range(2, 12)::INTEGER[],
    lambda digits: abs(round(reported, digits) - reported) <= 1e-15 + 1.2e-7 * abs(reported)
        AND abs(computed - reported) <= 0.501 * pow(10, -digits)
)) END;

CREATE MACRO fabtables_check_estimate(count_ratio, estimate) AS
CASE WHEN fabtables_is_mismatch(count_ratio, estimate)
    THEN 'y and estimate disagree: choose one, as in y := ''y''' END;

-- Proportions. The estimate is input_y / denominator, even if the interval uses a different
-- effective_size.
CREATE MACRO fabtables_validate_proportions(p_rows, p_per) AS TABLE
SELECT *, effective_size AS size, coalesce(input_y / denominator, input_estimate) AS estimate,
    input_trials AS trials, coalesce(input_y, input_estimate * input_trials) AS events,
    CASE WHEN input_y IS NULL THEN effective_size ELSE denominator END AS overall_weight,
    CASE
        WHEN size_error_message IS NOT NULL THEN size_error_message
        WHEN denominator IS NULL THEN 'n is missing or not a number'
        WHEN denominator <= 0 OR denominator > 1e12 THEN 'n must be above 0 and at most 1e12'
        WHEN input_y < 0 OR input_y > denominator THEN 'y must be from 0 to n'
        WHEN input_y IS NULL AND input_estimate IS NULL
            THEN 'y (or estimate) is missing or not a number'
        WHEN input_y IS NULL AND input_estimate NOT BETWEEN 0 AND 1
            THEN 'estimate must be from 0 to ' || p_per::BIGINT
        WHEN effective_size IS NULL THEN 'n_eff is missing or not a number'
        WHEN effective_size <= 0 OR effective_size > 1e12
            THEN 'n_eff must be above 0 and at most 1e12'
        ELSE fabtables_check_estimate(input_y / denominator, input_estimate)
    END AS error_message
FROM query_table(p_rows);

-- Event counts. `p_name` is expected or exposure.
CREATE MACRO fabtables_validate_events(p_rows, p_name) AS TABLE
SELECT *, input_trials AS size, coalesce(input_y / input_trials, input_estimate) AS estimate,
    input_trials AS trials, coalesce(input_y, input_estimate * input_trials) AS events,
    input_trials AS overall_weight,
    CASE
        WHEN input_trials IS NULL THEN p_name || ' is missing or not a number'
        WHEN input_trials <= 1e-100 OR input_trials > 1e100 THEN p_name || ' must be above 0'
        WHEN input_y NOT BETWEEN 0 AND 1e10 THEN 'y must be from 0 to 1e10'
        WHEN events IS NULL THEN 'y (or estimate) is missing or not a number'
        WHEN events NOT BETWEEN 0 AND 1e10
            THEN 'estimate must be 0 or more, and stand for at most 1e10 events'
        ELSE fabtables_check_estimate(input_y / input_trials, input_estimate)
    END AS error_message
FROM query_table(p_rows);

-- Means with known standard errors, whose size is 1/se². `p_name` is se or moe.
CREATE MACRO fabtables_validate_means(p_rows, p_name, p_moe_level) AS TABLE
WITH fabtables_z AS MATERIALIZED (
    SELECT CASE p_name WHEN 'se' THEN 1 ELSE fabtables_compute_z(p_moe_level) END AS z
)
SELECT *, pow(z / input_se_or_moe, 2) AS size, input_estimate AS estimate,
    NULL::DOUBLE AS trials, NULL::DOUBLE AS events, pow(z / input_se_or_moe, 2) AS overall_weight,
    CASE
        WHEN input_estimate IS NULL THEN 'mean is missing or not a number'
        WHEN abs(input_estimate) > 1e150 THEN 'mean must be finite'
        WHEN input_se_or_moe IS NULL THEN p_name || ' is missing or not a number'
        -- A value below 1e-12 of the mean is floating-point error in a true value of 0.
        WHEN input_se_or_moe <= greatest(1e-12 * abs(input_estimate), 1e-150)
            OR input_se_or_moe > 1e150
            THEN p_name || ' must be above 0'
    END AS error_message
FROM query_table(p_rows), fabtables_z;

-- Returns the error message for a prior on the logit or log scale, or NULL if the prior is valid.
CREATE MACRO fabtables_check_linked_prior(mu, tau2, tau) AS
CASE
    WHEN abs(mu) > 100 THEN 'mu must be from -100 to 100'
    WHEN tau2 <= 0 OR tau2 > 1e6 THEN 'tau2 must be above 0 and at most 1e6'
    WHEN tau2 IS NULL AND (tau <= 1e-150 OR tau > 1000) THEN 'tau must be above 0 and at most 1000'
END;

CREATE MACRO fabtables_check_mean_prior(mu, tau2, tau) AS
CASE
    WHEN abs(mu) > 1e150 THEN 'mu must be finite'
    WHEN tau2 <= 1e-300 OR tau2 > 1e300 THEN 'tau2 must be above 0'
    WHEN tau2 IS NULL AND (tau <= 1e-150 OR tau > 1e150) THEN 'tau must be above 0'
END;

-- Returns a measure's rows with the user's priors, which are validated if has_given_prior.
CREATE MACRO fabtables_add_given_priors(p_rows, p_measure) AS TABLE
SELECT * REPLACE (coalesce(error_message, CASE WHEN has_given_prior THEN coalesce(
        CASE WHEN input_mu IS NULL THEN 'mu is missing or not a number' END,
        CASE p_measure WHEN 'mean' THEN fabtables_check_mean_prior(input_mu, input_tau2, input_tau)
            ELSE fabtables_check_linked_prior(input_mu, input_tau2, input_tau) END,
        CASE
            WHEN input_tau2 IS NULL AND input_tau IS NULL
                THEN 'tau2 (or tau) is missing or not a number'
            WHEN fabtables_is_mismatch(input_tau * input_tau, input_tau2)
                AND fabtables_is_mismatch(sqrt(abs(input_tau2)), input_tau)
                THEN 'tau2 and tau disagree: choose one, as in tau2 := ''tau2'''
        END) END) AS error_message),
    input_mu AS mu, coalesce(input_tau2, input_tau * input_tau) AS tau2
FROM query_table(p_rows);

-- Returns the binomial rows that approximate Poisson counts: see fabtables/_stats/poisson.py.
CREATE MACRO fabtables_convert_to_binomial(p_rows) AS TABLE
WITH fabtables_with_trials AS (
    SELECT *, CASE WHEN error_message IS NOT NULL THEN NULL
        WHEN isinf(tau2) THEN fabtables_get_max_trials()
        ELSE least(fabtables_get_max_trials(), greatest(
            size * exp(mu - fabtables_get_prior_logit()),
            fabtables_get_min_trials_per_event() * (events + fabtables_get_event_margin())))
    END AS n
    FROM query_table(p_rows)
)
SELECT id, error_message, n AS size, events / n AS estimate, n / input_row.size AS scale,
    least(greatest(mu - ln(n / input_row.size), -100), 100) AS mu, tau2,
    anchor_low / scale AS anchor_low, anchor_high / scale AS anchor_high,
    error_message IS NULL AND abs(events - round(events)) > 1e-9 + 1e-13 * events AS is_fractional
FROM fabtables_with_trials AS input_row;

-- Converts the binomial limits back to limits for the ratio or rate.
CREATE MACRO fabtables_compute_poisson_limits(p_lookup_results, p_events, p_per) AS TABLE
SELECT id, p_per * scale * limits.lower * (1 - (limits.upper - limits.lower)) AS fab_lower,
    p_per * scale * limits.upper * (1 + (limits.upper - limits.lower)) AS fab_upper,
    interval_source AS fab_source,
    CASE WHEN is_fractional
        THEN concat_ws('; ', 'the count is not whole, so the level is not guaranteed', note)
        ELSE note
    END AS fab_note
FROM query_table(p_lookup_results) JOIN query_table(p_events) USING (id);

-- A mean's upper limit is `distance` standard errors above the estimate, where the test's two tail
-- probabilities sum to α: Q(distance) + Q(distance + slope · (deviation + distance)) = α. That is
-- the equation of fabtables/_stats/means.py, in a form that needs no quantile function. Each
-- tail has at least 1% of α.
CREATE MACRO fabtables_solve_limit_distance(alpha, slope, deviation) AS
list_reduce(list_transform(range(24), lambda k: sign(k) * pow(2, 3 - k)), lambda distance, step:
    CASE WHEN fabtables_compute_normal_tail(distance + step) > least(
        (1 - fabtables_get_share_clip()) * alpha, greatest(fabtables_get_share_clip() * alpha,
        alpha - fabtables_compute_normal_tail(
            least(greatest(distance + step + slope * (deviation + distance + step), 0), 8))))
    THEN distance + step ELSE distance END);

-- Means need no precomputed table. The lower limit is the upper limit of the mirrored problem. Each
-- deviation is from the point nearest to the classical limit, in the range that covers mu and the
-- anchor.
CREATE MACRO fabtables_compute_mean_limits(p_rows, p_level) AS TABLE
WITH fabtables_classical_z AS MATERIALIZED (
    SELECT fabtables_compute_z(p_level) AS z
), fabtables_standardized AS (
    SELECT *, pow(size, -0.5) AS se, 2 / size / tau2 AS slope,
        (estimate - greatest(mu, anchor_high)) / se AS min_deviation,
        (estimate - least(mu, anchor_low)) / se AS max_deviation,
        least(greatest(z, min_deviation), max_deviation) AS lower_deviation,
        least(greatest(-z, min_deviation), max_deviation) AS upper_deviation
    FROM query_table(p_rows), fabtables_classical_z
)
SELECT id,
    CASE WHEN error_message IS NULL
        THEN estimate - se * fabtables_solve_limit_distance(1 - p_level, slope, -lower_deviation)
    END AS fab_lower,
    CASE WHEN error_message IS NULL
        THEN estimate + se * fabtables_solve_limit_distance(1 - p_level, slope, upper_deviation)
    END AS fab_upper,
    CASE WHEN error_message IS NULL THEN 'exact' ELSE 'invalid' END AS fab_source,
    error_message AS fab_note
FROM fabtables_standardized;

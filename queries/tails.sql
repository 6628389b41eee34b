-- The tail methods, for any prior and any counts. fabtables/_lookup/tails.py describes the stored
-- values; fabtables/_stats/tabulated.py has the same steps, and the grid parameters from
-- which fabtables/_lookup/sql.py generates the fabtables_get_* macros used here.

CREATE MACRO fabtables_evaluate_bilinear(c0, c1, c2, c3, s, t) AS c0 + s * c1 + t * (c2 + s * c3);

CREATE MACRO fabtables_compute_count_position(count) AS
(1 - 1 / sqrt(sqrt(1 + count))) * fabtables_get_count_scale();

CREATE MACRO fabtables_evaluate_quadratic(z, c0, c1, c2) AS c0 + z * (c1 + z * c2);

-- A limit is the root of g + c0 + c1 z + c2 z². This is one bisection step over the knot indices.
CREATE MACRO fabtables_bisect_knots(k, stride, zs, gs, c0, c1, c2) AS
k + stride
    * (gs[k + stride] + fabtables_evaluate_quadratic(zs[k + stride], c0, c1, c2) < 0)::BIGINT;

CREATE MACRO fabtables_interpolate_root(left_value, right_value, left_residual, right_residual) AS
CASE WHEN left_residual >= 0 THEN left_value WHEN right_residual <= 0 THEN right_value
    ELSE left_value
        + left_residual / (left_residual - right_residual) * (right_value - left_value) END;

-- Returns arcsin √θ, with θ clipped to [0, 1], or NULL if θ is.
CREATE MACRO fabtables_compute_angle(theta) AS
CASE WHEN theta <= 0 THEN 0 WHEN theta >= 1 THEN pi() / 2 ELSE asin(sqrt(theta)) END;

-- Returns (input_row, lower, upper, error, note) for each row of (n, estimate, mu, tau2,
-- anchor_low, anchor_high, ...). A prior outside the grid is clamped to it, which preserves
-- coverage, and has an infinite error. An infinite tau2 has a slope of 0, which gives the classical
-- interval.
CREATE MACRO fabtables_compute_tail_limits(p_rows, p_method, p_level) AS TABLE
WITH fabtables_method_cells AS NOT MATERIALIZED (
    SELECT * EXCLUDE (method, penalty, level) FROM fabtables_tails
    WHERE method = p_method AND level = p_level
), fabtables_knots AS (
    SELECT list(z ORDER BY z ASC) AS zs, list(g ORDER BY z ASC) AS gs FROM fabtables_shares
    WHERE method = p_method AND level = p_level
), fabtables_clamped AS (
    SELECT input_row, n, n * estimate AS a, n * (1 - estimate) AS b, mu > 0 AS is_mirrored,
        abs(mu) <= fabtables_get_max_abs_mu()
            AND tau2 BETWEEN fabtables_get_min_tau2() AND fabtables_get_max_tau2()
            OR isinf(tau2) AS is_prior_in_grid,
        least(abs(mu), fabtables_get_max_abs_mu()) AS abs_mu,
        sqrt(least(greatest(tau2, fabtables_get_min_tau2()), fabtables_get_max_tau2())) AS tau
    FROM query_table(p_rows) AS input_row
), fabtables_positions AS (
    SELECT *, abs_mu * fabtables_get_mu_scale() AS mu_position,
        tau / (tau + fabtables_get_tau_offset()) * fabtables_get_tau_scale() AS tau_position,
        exp(abs_mu / -2) AS sqrt_odds,
        fabtables_compute_count_position(a) AS a_position,
        fabtables_compute_count_position(b) AS b_position
    FROM fabtables_clamped
), fabtables_cell_indices AS (
    SELECT *, least(floor(mu_position), fabtables_get_mu_steps() - 1) AS i_mu,
        least(floor(tau_position), fabtables_get_tau_steps() - 1) AS i_tau,
        least(floor(a_position), fabtables_get_count_steps() - 1) AS i_a,
        least(floor(b_position), fabtables_get_count_steps() - 1) AS i_b
    FROM fabtables_positions
), fabtables_prior_moments AS (
    SELECT input_row, n, a, b, is_mirrored, is_prior_in_grid, i_a, i_b, a_position - i_a AS s,
        b_position - i_b AS t,
        atan(sqrt_odds) AS median, 0.5 / sqrt(n + 1) AS unit,
        atan(sqrt((a + 0.5) / (b + 0.5))) AS center,
        fabtables_evaluate_bilinear(m0, m1, m2, m3, mu_position - i_mu, tau_position - i_tau)
            AS shift,
        tau * sqrt_odds / (1 + sqrt_odds * sqrt_odds)
            * exp(fabtables_evaluate_bilinear(m4, m5, m6, m7, mu_position - i_mu,
                tau_position - i_tau)) AS sd
    FROM fabtables_cell_indices
    LEFT JOIN fabtables_moments ON cell = (i_mu * fabtables_get_tau_steps() + i_tau)::INTEGER
), fabtables_limit_coefficients AS (
    -- The upper limit (h) is the lower limit (l) of the mirrored problem.
    SELECT input_row, a > 0 AS has_successes, b > 0 AS has_failures, is_prior_in_grid, unit, center,
        CASE WHEN isinf(input_row.tau2) THEN 0 ELSE unit / (sqrt(n) * sd * sd) END AS slope,
        CASE WHEN is_mirrored THEN pi() / 2 - (median + sd * shift) ELSE median + sd * shift END
            AS prior_mean,
        (center - greatest(prior_mean, fabtables_compute_angle(input_row.anchor_high))) / unit
            AS min_deviation,
        (center - least(prior_mean, fabtables_compute_angle(input_row.anchor_low))) / unit
            AS max_deviation,
        fabtables_evaluate_bilinear(l.q0, l.q1, l.q2, l.q3, s, t) AS l0,
        fabtables_evaluate_bilinear(l.q4, l.q5, l.q6, l.q7, s, t) AS l1,
        fabtables_evaluate_bilinear(l.q8, l.q9, l.q10, l.q11, s, t) AS l2,
        l.margin::DOUBLE AS l_margin,
        fabtables_evaluate_bilinear(h.q0, h.q1, h.q2, h.q3, t, s) AS h0,
        fabtables_evaluate_bilinear(h.q4, h.q5, h.q6, h.q7, t, s) AS h1,
        fabtables_evaluate_bilinear(h.q8, h.q9, h.q10, h.q11, t, s) AS h2,
        h.margin::DOUBLE AS h_margin
    FROM fabtables_prior_moments
    LEFT JOIN fabtables_method_cells AS l
        ON l.cell = (i_a * fabtables_get_count_steps() + i_b)::INTEGER
    LEFT JOIN fabtables_method_cells AS h
        ON h.cell = (i_b * fabtables_get_count_steps() + i_a)::INTEGER
), fabtables_deviations AS (
    -- s is 1/2 over the range that covers the prior mean and the anchor. Each deviation is measured
    -- from the point of that range that is nearest to the classical limit, which is at knot 9.
    SELECT * EXCLUDE (prior_mean, min_deviation, max_deviation),
        least(greatest(-fabtables_evaluate_quadratic(zs[9], l0, l1, l2), min_deviation),
            max_deviation) AS l_deviation,
        least(greatest(fabtables_evaluate_quadratic(zs[9], h0, h1, h2), min_deviation),
            max_deviation) AS h_deviation
    FROM fabtables_limit_coefficients, fabtables_knots
), fabtables_equation_coefficients AS (
    SELECT *, slope * (l0 + l_deviation) AS lc0, slope * l1 AS lc1, slope * l2 AS lc2,
        slope * (h0 - h_deviation) AS hc0, slope * h1 AS hc1, slope * h2 AS hc2
    FROM fabtables_deviations
), fabtables_bisection_8 AS (
    SELECT *, fabtables_bisect_knots(1, 8, zs, gs, lc0, lc1, lc2) AS l8,
        fabtables_bisect_knots(1, 8, zs, gs, hc0, hc1, hc2) AS h8
    FROM fabtables_equation_coefficients
), fabtables_bisection_4 AS (
    SELECT *, fabtables_bisect_knots(l8, 4, zs, gs, lc0, lc1, lc2) AS l4,
        fabtables_bisect_knots(h8, 4, zs, gs, hc0, hc1, hc2) AS h4
    FROM fabtables_bisection_8
), fabtables_bisection_2 AS (
    SELECT *, fabtables_bisect_knots(l4, 2, zs, gs, lc0, lc1, lc2) AS lk2,
        fabtables_bisect_knots(h4, 2, zs, gs, hc0, hc1, hc2) AS hk2
    FROM fabtables_bisection_4
), fabtables_bisection_1 AS (
    SELECT *, fabtables_bisect_knots(lk2, 1, zs, gs, lc0, lc1, lc2) AS lk,
        fabtables_bisect_knots(hk2, 1, zs, gs, hc0, hc1, hc2) AS hk
    FROM fabtables_bisection_2
), fabtables_brackets AS (
    SELECT *, fabtables_evaluate_quadratic(zs[lk], l0, l1, l2) AS l_left,
        fabtables_evaluate_quadratic(zs[lk + 1], l0, l1, l2) AS l_right,
        fabtables_evaluate_quadratic(zs[hk], h0, h1, h2) AS h_left,
        fabtables_evaluate_quadratic(zs[hk + 1], h0, h1, h2) AS h_right
    FROM fabtables_bisection_1
), fabtables_residuals AS (
    SELECT *, gs[lk] + slope * (l_left + l_deviation) AS l_left_residual,
        gs[lk + 1] + slope * (l_right + l_deviation) AS l_right_residual,
        gs[hk] + slope * (h_left - h_deviation) AS h_left_residual,
        gs[hk + 1] + slope * (h_right - h_deviation) AS h_right_residual
    FROM fabtables_brackets
), fabtables_angles AS (
    SELECT input_row, is_prior_in_grid, has_successes, has_failures, unit * l_margin AS l_padding,
        unit * h_margin AS h_padding,
        center + unit * (fabtables_interpolate_root(
            l_left, l_right, l_left_residual, l_right_residual) - l_margin) AS phi,
        center - unit * (fabtables_interpolate_root(
            h_left, h_right, h_left_residual, h_right_residual) - h_margin) AS psi
    FROM fabtables_residuals
), fabtables_sines AS (
    SELECT *, CASE WHEN phi <= 0 THEN 0 ELSE has_successes::INTEGER * sin(phi) END AS lower_sine,
        CASE WHEN psi >= pi() / 2 OR NOT has_failures THEN 1 ELSE sin(psi) END AS upper_sine
    FROM fabtables_angles
)
SELECT input_row, lower_sine * lower_sine * (1 - fabtables_get_outward_rounding()) AS lower,
    least(upper_sine * upper_sine * (1 + fabtables_get_outward_rounding()), 1) AS upper,
    CASE WHEN is_prior_in_grid THEN 4 * greatest(
        l_padding * (lower_sine * sqrt(1 - lower_sine * lower_sine) + l_padding),
        h_padding * (upper_sine * sqrt(1 - upper_sine * upper_sine) + h_padding))
            / (upper_sine * upper_sine - lower_sine * lower_sine)
    ELSE 'infinity' END AS error,
    NULL::VARCHAR AS note
FROM fabtables_sines;

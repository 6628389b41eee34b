-- Interpolation within the tabulated cells. fabtables/_lookup/cells.py builds them in the same
-- coordinates, and gives the rationale.

CREATE MACRO fabtables_get_grid(p_kind, p_method, p_penalty, p_level) AS TABLE
FROM fabtables_grids
WHERE kind = p_kind AND method = p_method AND penalty = p_penalty AND level = p_level;

CREATE MACRO fabtables_get_axis_slots(p_kind, p_axis, p_method, p_penalty, p_level) AS TABLE
FROM fabtables_slots
WHERE kind = p_kind AND axis = p_axis
    AND method = p_method AND penalty = p_penalty AND level = p_level;

CREATE MACRO fabtables_is_in_slot(coordinate, bucket, at_least, below) AS
floor(coordinate * fabtables_get_buckets_per_unit())::INTEGER = bucket
    AND coordinate >= at_least AND coordinate < below;

-- Returns each row of (id, n, estimate, mu, tau2), mirrored so that mu <= 0, with its prior clamped
-- to the grid and with its grid point. Neither depends on the estimate, so an area's test is
-- independent of its data.
CREATE MACRO fabtables_locate_rows(p_rows, p_kind, p_method, p_penalty, p_level) AS TABLE
WITH fabtables_clamped AS (
    SELECT r.id, r.n, g.steps, g.z_guard, r.mu > 0 AS is_mirrored,
        CASE WHEN r.mu > 0 THEN 1 - r.estimate ELSE r.estimate END AS x,
        r.n BETWEEN g.n_min AND g.n_max AS is_n_in_grid,
        -abs(r.mu) BETWEEN g.mu_min AND g.mu_max
            AND r.tau2 BETWEEN g.tau2_min AND g.tau2_max AS is_prior_in_grid,
        ln(least(greatest(r.n, g.n_min), g.n_max)) AS log_n,
        least(greatest(-abs(r.mu), g.mu_min), g.mu_max) AS mu,
        ln(least(greatest(r.tau2, g.tau2_min), g.tau2_max)) AS log_tau2
    FROM query_table(p_rows) AS r, fabtables_get_grid(p_kind, p_method, p_penalty, p_level) AS g
)
SELECT r.*, a.value AS grid_n, b.value AS grid_mu, c.value AS grid_tau2,
    (r.log_n - a.origin) * a.per_unit AS t_n,
    (r.mu - b.origin) * b.per_unit AS t_mu,
    (r.log_tau2 - c.origin) * c.per_unit AS t_tau2
FROM fabtables_clamped AS r
JOIN fabtables_get_axis_slots(p_kind, 'n', p_method, p_penalty, p_level) AS a
    ON fabtables_is_in_slot(r.log_n, a.bucket, a.at_least, a.below)
JOIN fabtables_get_axis_slots(p_kind, 'mu', p_method, p_penalty, p_level) AS b
    ON fabtables_is_in_slot(r.mu, b.bucket, b.at_least, b.below)
JOIN fabtables_get_axis_slots(p_kind, 'tau2', p_method, p_penalty, p_level) AS c
    ON fabtables_is_in_slot(r.log_tau2, c.bucket, c.at_least, c.below);

CREATE MACRO fabtables_sum_weighted(w0, w1, w2, w3, c0, c1, c2, c3) AS
w0 * c0 + w1 * c1 + w2 * c2 + w3 * c3;

CREATE MACRO fabtables_invert_arcsine(phi) AS pow(sin(least(greatest(phi, 0), pi() / 2)), 2);

-- Returns (id, lower, upper, error) for the rows that are in a stored cell.
CREATE MACRO fabtables_interpolate_cells(p_rows, p_method, p_penalty, p_level) AS TABLE
WITH fabtables_angles AS (
    SELECT *, asin(sqrt(x)) AS phi, atan(exp(mu / 2)) AS center,
        sqrt(1 / n + exp(log_tau2 + mu) / pow(1 + exp(mu), 2)) AS unit
    FROM fabtables_locate_rows(p_rows, 'cells', p_method, p_penalty, p_level)
    WHERE is_n_in_grid
), fabtables_distances AS (
    SELECT *, least(
        asinh((phi - center) / unit)
            / asinh((CASE WHEN phi < center THEN 0 ELSE pi() / 2 END - center) / unit),
        1
    ) AS distance
    FROM fabtables_angles
), fabtables_estimate_positions AS (
    SELECT *, steps * (2 + sign(phi - center) * (distance + 1 - sqrt(1 - distance))) / 4 AS position
    FROM fabtables_distances
), fabtables_step_indices AS (
    SELECT id, n, x, phi, is_mirrored, is_prior_in_grid, grid_n, grid_mu, grid_tau2, t_n, t_mu,
        t_tau2,
        least(floor(position), steps - 1)::SMALLINT AS step, position - step AS t_x
    FROM fabtables_estimate_positions
), fabtables_weights AS (
    SELECT r.id, r.n, r.x, r.phi, r.is_mirrored, r.is_prior_in_grid,
        c.* EXCLUDE (method, penalty, level, n, mu, tau2, step),
        (1 - t_n) * (1 - t_mu) AS a0, (1 - t_n) * t_mu AS a1,
        t_n * (1 - t_mu) AS a2, t_n * t_mu AS a3,
        (1 - t_tau2) * (1 - t_x) AS b0, (1 - t_tau2) * t_x AS b1,
        t_tau2 * (1 - t_x) AS b2, t_tau2 * t_x AS b3
    FROM fabtables_step_indices AS r
    JOIN fabtables_cells AS c
        ON c.n = r.grid_n AND c.mu = r.grid_mu AND c.tau2 = r.grid_tau2 AND c.step = r.step
    WHERE c.method = p_method AND c.penalty = p_penalty AND c.level = p_level
), fabtables_cell_limits AS (
    -- A corner stores (arcsin √limit - arcsin √x) · 2√n, in thousandths.
    SELECT id, is_mirrored, is_prior_in_grid, error,
        fabtables_invert_arcsine(phi + fabtables_sum_weighted(a0, a1, a2, a3,
            fabtables_sum_weighted(b0, b1, b2, b3, l0, l1, l2, l3),
            fabtables_sum_weighted(b0, b1, b2, b3, l4, l5, l6, l7),
            fabtables_sum_weighted(b0, b1, b2, b3, l8, l9, l10, l11),
            fabtables_sum_weighted(b0, b1, b2, b3, l12, l13, l14, l15)) / (2000 * sqrt(n)))
                AS lower_limit,
        fabtables_invert_arcsine(phi + fabtables_sum_weighted(a0, a1, a2, a3,
            fabtables_sum_weighted(b0, b1, b2, b3, u0, u1, u2, u3),
            fabtables_sum_weighted(b0, b1, b2, b3, u4, u5, u6, u7),
            fabtables_sum_weighted(b0, b1, b2, b3, u8, u9, u10, u11),
            fabtables_sum_weighted(b0, b1, b2, b3, u12, u13, u14, u15)) / (2000 * sqrt(n)))
                AS upper_limit
    FROM fabtables_weights
)
SELECT id,
    CASE WHEN is_mirrored THEN 1 - upper_limit ELSE lower_limit END AS lower,
    CASE WHEN is_mirrored THEN 1 - lower_limit ELSE upper_limit END AS upper,
    CASE WHEN is_prior_in_grid THEN error::DOUBLE ELSE 'infinity' END AS error
FROM fabtables_cell_limits;

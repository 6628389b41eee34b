-- Lei and Si's methods in pure SQL, for rows that are neither stored nor interpolated.

-- Return the θ below and above the estimate x that are z standard errors from it, with k = z²/n. A
-- score test evaluates the standard error at θ, and the other tests at x.
CREATE MACRO fabtables_compute_lower_root(is_score, x, k) AS
CASE
    WHEN NOT is_score THEN x - sqrt(k * x * (1 - x))
    WHEN x > 0 THEN x * x / (x + k / 2 + sqrt(k * (x * (1 - x) + k / 4)))
    ELSE 0
END;

CREATE MACRO fabtables_compute_upper_root(is_score, x, k) AS
CASE
    WHEN NOT is_score THEN x + sqrt(k * x * (1 - x))
    WHEN x < 1 THEN (x + k / 2 + sqrt(k * (x * (1 - x) + k / 4))) / (1 + k)
    ELSE 1
END;

-- Returns the method's classical interval as (id, lower, upper), for each row with an infinite
-- tau2.
CREATE MACRO fabtables_compute_classical_limits(p_rows, p_method, p_level) AS TABLE
WITH fabtables_z AS MATERIALIZED (
    SELECT fabtables_compute_z(p_level) AS z, fabtables_is_score_method(p_method) AS is_score,
        fabtables_get_pseudocount(p_method) AS pseudocount
), fabtables_adjusted AS (
    SELECT id, is_score, (n * estimate + pseudocount) / (n + 2 * pseudocount) AS x,
        z * z / (n + 2 * pseudocount) AS k
    FROM query_table(p_rows), fabtables_z WHERE isinf(tau2)
)
SELECT id, greatest(fabtables_compute_lower_root(is_score, x, k), 0) AS lower,
    least(fabtables_compute_upper_root(is_score, x, k), 1) AS upper
FROM fabtables_adjusted;

-- True if θ, at `deviation` from the estimate, is beyond that root. This avoids a square root for
-- most pieces.
CREATE MACRO fabtables_is_rejected(method, x, theta, deviation, k) AS
deviation * abs(deviation)
    > k * CASE WHEN fabtables_is_score_method(method) THEN theta * (1 - theta) ELSE x * (1 - x) END;

-- Any s gives a valid test, so the nearest tabulated curve is used with the row's n and estimate. s
-- is constant on each piece, and each limit is the first rejected θ on its side.
CREATE MACRO fabtables_invert_nearest_curve(p_rows, p_method, p_penalty, p_level) AS TABLE
WITH fabtables_located_rows AS (
    SELECT *, fabtables_is_score_method(p_method) AS is_score,
        fabtables_get_pseudocount(p_method) AS pseudocount
    FROM fabtables_locate_rows(p_rows, 'curves', p_method, p_penalty, p_level)
), fabtables_centered_rows AS (
    SELECT id, is_mirrored, is_score, z_guard, grid_n, grid_mu, grid_tau2,
        1 / (n + 2 * pseudocount) AS unit,
        CASE WHEN pseudocount = 0 THEN x ELSE (n * x + pseudocount) / (n + 2 * pseudocount) END
            AS center
    FROM fabtables_located_rows
), fabtables_adjusted AS MATERIALIZED (
    -- Pieces outside [search_min, search_max] cannot change the limits. An inner join would inflate
    -- DuckDB's cardinality estimate, and it would then build the hash join on the curves.
    SELECT r.*, fabtables_compute_lower_root(is_score, center, unit * z_below * z_below)
        AS search_min,
        fabtables_compute_upper_root(is_score, center, unit * z_above * z_above) AS search_max,
        greatest(center - unit / 2, 0) AS x_below, least(center + unit / 2, 1) AS x_above,
        z_guard * z_guard * unit AS k_guard
    FROM fabtables_centered_rows AS r
    LEFT JOIN (
        FROM fabtables_reaches WHERE method = p_method AND penalty = p_penalty AND level = p_level
    ) AS c ON c.n = r.grid_n AND c.mu = r.grid_mu AND c.tau2 = r.grid_tau2
), fabtables_pieces AS (
    SELECT r.id, r.center, c.theta_from::DOUBLE AS range_start, c.theta_to::DOUBLE AS range_end,
        r.unit * c.z_upper * c.z_upper AS k_below, r.unit * c.z_lower * c.z_lower AS k_above
    FROM fabtables_adjusted AS r
    JOIN fabtables_curves AS c
        ON c.n = r.grid_n AND c.mu = r.grid_mu AND c.tau2 = r.grid_tau2
        AND c.theta_to >= r.search_min AND c.theta_from <= r.search_max
    WHERE c.method = p_method AND c.penalty = p_penalty AND c.level = p_level
), fabtables_accepted_ranges AS (
    SELECT id,
        max(CASE
            WHEN fabtables_is_rejected(p_method, center, range_start, center - range_start, k_below)
            THEN least(
                fabtables_compute_lower_root(fabtables_is_score_method(p_method), center, k_below),
                range_end)
            ELSE 0 END) AS lower_limit,
        min(CASE
            WHEN fabtables_is_rejected(p_method, center, range_end, range_end - center, k_above)
            THEN greatest(
                fabtables_compute_upper_root(fabtables_is_score_method(p_method), center, k_above),
                range_start)
            ELSE 1 END) AS upper_limit
    FROM fabtables_pieces
    GROUP BY id
), fabtables_guarded_limits AS (
    -- At very small counts, one tail of a score test can have a rejection rate of 16%. So the
    -- interval is widened to contain a continuity-corrected one of a lower level, which has no
    -- effect at other counts.
    SELECT id, is_mirrored,
        least(lower_limit,
            CASE WHEN is_score THEN fabtables_compute_lower_root(true, x_below, k_guard) END)
            AS range_start,
        greatest(upper_limit,
            CASE WHEN is_score THEN fabtables_compute_upper_root(true, x_above, k_guard) END)
            AS range_end
    FROM fabtables_accepted_ranges JOIN fabtables_adjusted USING (id)
)
SELECT id,
    CASE WHEN is_mirrored THEN 1 - range_end ELSE range_start END AS lower,
    CASE WHEN is_mirrored THEN 1 - range_start ELSE range_end END AS upper
FROM fabtables_guarded_limits;

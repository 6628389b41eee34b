-- Replaces tails.sql for a table of format version 1, which stored the tail methods in cells.

-- Returns the θ between x and `boundary` at which the binomial deviance of x equals z², by
-- bisection from the conservative side. The term 2e-15 * n exceeds the rounding error of the
-- deviance.
CREATE MACRO fabtables_solve_deviance(n, x, z, boundary) AS
list_reduce(
    list_transform(
        range(61),
        lambda k: CASE WHEN k = 0 THEN boundary::DOUBLE ELSE (x - boundary) / pow(2, k) END),
    lambda theta, stride: CASE
        WHEN 2 * n * (x * ln(x / (theta + stride)) + (1 - x) * ln((1 - x) / (1 - theta - stride)))
            >= z * z + 2e-15 * n
        THEN theta + stride ELSE theta
    END
);

-- A limit for the tail methods where n is outside the grid. A binomial tail is at most the normal
-- tail of the signed root deviance one count nearer (Zubkov and Serov's inequality), so the
-- interval contains the classical Clopper-Pearson interval.
CREATE MACRO fabtables_compute_tail_bound(n, x, z, boundary) AS
CASE
    WHEN abs(x - boundary) * n <= 1 + 1e-9 OR abs(x - boundary) <= 1 / n + 1e-14 THEN boundary
    ELSE fabtables_solve_deviance(n, x + (2 * boundary - 1) / n, z, boundary)
END;

-- The cells are unanchored, so an anchored row gets the bound on the classical interval.
CREATE MACRO fabtables_compute_tail_limits(p_rows, p_method, p_level) AS TABLE
WITH fabtables_cell_rows AS (
    FROM query_table(p_rows) WHERE isfinite(tau2) AND anchor_low IS NULL
)
SELECT input_row, f.* EXCLUDE (id)
FROM query_table(p_rows) AS input_row
LEFT JOIN (
    SELECT id, lower, upper, error, NULL::VARCHAR AS note
    FROM fabtables_interpolate_cells('fabtables_cell_rows', p_method, 'none', p_level)
    UNION ALL
    SELECT id, fabtables_compute_tail_bound(n, estimate, z, 0),
        fabtables_compute_tail_bound(n, estimate, z, 1),
        'infinity'::DOUBLE,
        CASE WHEN isinf(tau2) OR anchor_low IS NOT NULL
            THEN 'a table of format version 1 gives only a bound on the classical interval'
            ELSE 'n is outside the table, so this is a conservative interval without the prior' END
    FROM query_table(p_rows), fabtables_get_grid('cells', p_method, 'none', p_level)
    WHERE n NOT BETWEEN n_min AND n_max OR isinf(tau2) OR anchor_low IS NOT NULL
) AS f ON f.id = input_row.id;

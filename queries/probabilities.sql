-- Normal and binomial tail probabilities, which DuckDB has no functions for.

-- Returns the normal quantile of a two-sided `level`, by Newton's method on the power series of Φ.
CREATE MACRO fabtables_compute_z(level) AS
list_reduce(range(25)::DOUBLE[], lambda z, step:
    z + level / 2 * sqrt(2 * pi()) * exp(z * z / 2) - z * list_reduce(
        range(199, 0, -2)::DOUBLE[], lambda total, k: 1 + total * z * z / (k + 2)));

-- The normal survival function Q(x), with a relative error under 2e-6 for x in [0, 8] and under
-- 0.3% above that. The polynomial in t is a least-squares fit to ln Q(x) + x²/2 - ln t.
CREATE MACRO fabtables_evaluate_tail_fit(x, t) AS
t * exp(-x * x / 2 - 2.299145479 + t * (0.923624118 + t * (0.835070186 + t * (-0.892334834
    + t * (1.779135939 + t * (-1.395231751 + t * 0.355734352))))));

CREATE MACRO fabtables_compute_normal_tail(x) AS fabtables_evaluate_tail_fit(x, 4 / (4 + x));

-- ln k! - k ln k + k. Stirling's series avoids the cancellation at large k.
CREATE MACRO fabtables_compute_stirling_remainder(k) AS
CASE WHEN k > 1e6 THEN ln(2 * pi() * k) / 2 WHEN k > 0 THEN lgamma(k + 1) - k * ln(k) + k
    ELSE 0 END;

-- Half the Poisson deviance of `k` from `mean`, where `excess` is k - mean. The series avoids the
-- cancellation where they are close.
CREATE MACRO fabtables_compute_half_deviance(k, mean, excess) AS
CASE WHEN abs(excess) < 0.001 * k THEN excess * excess / k * (0.5 + excess / k / 3)
    WHEN k > 0 THEN k * (ln(k) - ln(mean)) - excess ELSE mean END;

-- P(Y > a) + point_mass_weight · P(Y = a), for a binomial Y with `a` successes and `b` failures,
-- which may be fractional. θ is `x`, 1 - θ is `q`, and `excess` is a - (a + b)θ: none can be
-- derived from the others without cancellation. a, x, q and `excess` + 1/2 must be positive.
--
-- The ratio of the tail to P(Y = a) is the incomplete beta function's continued fraction, evaluated
-- backward. It converges slowly near the mean, so within one `sd` of it, `sd` must be at most 50.
CREATE MACRO fabtables_compute_binomial_tail(a, b, x, q, excess, sd, point_mass_weight) AS
exp(fabtables_compute_stirling_remainder(a + b) - fabtables_compute_stirling_remainder(a)
        - fabtables_compute_stirling_remainder(b)
        - fabtables_compute_half_deviance(a, (a + b) * x, excess)
        - fabtables_compute_half_deviance(b, (a + b) * q, -excess))
    * (point_mass_weight - 1 + a * q / (a * (excess + q) / (a + 1) + list_reduce(
        list_prepend(0, range(
            CASE WHEN excess < 1.5 * sd AND (sd > 10 OR b > 0 AND b < 0.9) THEN 50 ELSE 20 END,
            0, -1))::DOUBLE[],
        lambda remainder, k:
            (a + (k - 1)) * (a + b + k) * k * (b + 1 - k) * x * x
            / ((a + (2 * k - 1)) * (a + (2 * k - 1)))
            / (remainder + k + k * (b + 1 - k) * x / (a + (2 * k - 1))
                + (a + k) * (excess + q + k * (1 + q)) / (a + 2 * k + 1)))));

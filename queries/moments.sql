-- Method-of-moments priors. fabtables/_stats/moments.py has the same formulas and their
-- rationale; fabtables/_inference/priors.py has the same notes.

-- Returns the normalized column names in group_by, which is a list or a comma-separated string.
CREATE MACRO fabtables_parse_group_names(argument) AS
list_transform(
    CASE WHEN typeof(argument) LIKE '%[]' THEN TRY_CAST(argument AS VARCHAR[])
        ELSE coalesce(string_split(argument::VARCHAR, ','), []) END,
    lambda name: lower(trim(name)));

CREATE MACRO fabtables_matches_any_header(header, names) AS
list_contains(names, lower(trim(header))) OR header = 'fabtables_sentinel';

CREATE MACRO fabtables_parse_label(cell) AS
CASE WHEN typeof(cell) NOT IN ('FLOAT', 'DOUBLE') OR cell::VARCHAR NOT LIKE '%nan'
    THEN nullif(trim(cell::VARCHAR), '') END;

-- Returns one row for each distinct group_values (the raw cells of the columns `p_names`), with its
-- group_id and, as `domains`, the group's description for notes. If a label is missing, group_id is
-- NULL and error_message is set.
CREATE MACRO fabtables_assign_groups(p_source, p_names) AS TABLE
WITH fabtables_distinct_groups AS (
    SELECT row(*COLUMNS(*)) AS group_values, [UNPACK(fabtables_parse_label(COLUMNS(*)))] AS labels,
        [UNPACK(alias(COLUMNS(*)))] AS headers
    -- In DuckDB 1.x, DISTINCT uses a column's collation and a join on a row does not. So the values
    -- are compared by their bytes.
    FROM (SELECT * EXCLUDE (fabtables_bytes) FROM (
        SELECT DISTINCT *, encode(row(*COLUMNS(*))::VARCHAR) AS fabtables_bytes
        FROM (
            SELECT COLUMNS(lambda c: fabtables_matches_any_header(c, p_names))
            FROM query_table(p_source))))
), fabtables_header_label_pairs AS (
    SELECT group_values, list_transform(p_names, lambda name: list_filter(
        list_zip(headers, labels), lambda pair: lower(trim(pair[1])) = name)[1]) AS pairs
    FROM fabtables_distinct_groups
), fabtables_group_descriptions AS (
    SELECT group_values,
        list_transform(pairs, lambda pair: fabtables_normalize_label(pair[2])) AS keys,
        list_filter(pairs, lambda pair: pair[2] IS NULL)[-1][1]
            || ' is missing, so the row is in no group' AS error_message,
        list_aggregate(
            list_transform(pairs, lambda pair: pair[1] || ' = ''' || pair[2] || ''''),
            'string_agg', ', ') AS conditions
    FROM fabtables_header_label_pairs
)
SELECT group_values,
    CASE WHEN error_message IS NULL THEN dense_rank() OVER (ORDER BY keys ASC) END AS group_id,
    concat('domains', ' with ' || conditions) AS domains, error_message
FROM fabtables_group_descriptions;

-- Returns rows of (group_id, weight, estimate, ...), each with its group's (unit, origin, ...) and
-- its terms r and rd. `weight` is the row's size, or NULL if the row is excluded from the priors.
CREATE MACRO fabtables_compute_terms(p_rows, p_group_scales) AS TABLE
SELECT *, coalesce(sqrt(weight) / unit, 0) AS r,
    CASE WHEN weight IS NULL THEN 0 ELSE r * (estimate - origin) END AS rd
FROM query_table(p_rows) LEFT JOIN query_table(p_group_scales) USING (group_id);

CREATE MACRO fabtables_compute_sums(p_rows) AS TABLE
WITH fabtables_scales AS (
    SELECT group_id, sum(sqrt(weight)) AS unit, sum(weight * estimate) / sum(weight) AS origin
    FROM query_table(p_rows) GROUP BY group_id
)
SELECT group_id, any_value(unit) AS unit, any_value(origin) AS origin, count(weight) AS k,
    sum(r) AS s_r, sum(rd) AS s_rd, sum(r * r) AS s_rr, sum(r * rd) AS s_rrd,
    sum(rd * rd) AS s_rrdd,
    sum(r * r * (r * r)) AS s_rrrr
FROM fabtables_compute_terms(p_rows, 'fabtables_scales') GROUP BY group_id;

-- Returns each row with its group's valid_count and the sums over the group's other rows. If a row
-- dominates a sum, subtraction would cancel, so the other rows are summed again as a separate
-- group.
CREATE MACRO fabtables_compute_leave_one_out_sums(p_rows) AS TABLE
WITH fabtables_full_sums AS MATERIALIZED (
    FROM fabtables_compute_sums(p_rows)
), fabtables_peers AS MATERIALIZED (
    SELECT dominant.id AS group_id, peer.weight, peer.estimate
    FROM query_table(p_rows) AS peer
    JOIN (
        SELECT id, group_id FROM fabtables_compute_terms(p_rows, 'fabtables_full_sums')
        WHERE k >= fabtables_get_min_area_count() AND (
            r * r * (r * r) > fabtables_get_max_subtracted_fraction() * s_rrrr
            OR rd * rd * s_rr > fabtables_get_max_subtracted_fraction() * s_rrdd * (s_rr - r * r))
    ) AS dominant ON dominant.group_id = peer.group_id AND dominant.id <> peer.id
)
SELECT target.* REPLACE (
    coalesce(recomputed.unit, target.unit) AS unit,
    coalesce(recomputed.origin, target.origin) AS origin,
    target.k - (target.weight IS NOT NULL)::INTEGER AS k,
    coalesce(recomputed.s_r, target.s_r - r) AS s_r,
    coalesce(recomputed.s_rd, target.s_rd - rd) AS s_rd,
    coalesce(recomputed.s_rr, target.s_rr - r * r) AS s_rr,
    coalesce(recomputed.s_rrd, target.s_rrd - r * rd) AS s_rrd,
    coalesce(recomputed.s_rrdd, target.s_rrdd - rd * rd) AS s_rrdd,
    coalesce(recomputed.s_rrrr, target.s_rrrr - r * r * (r * r)) AS s_rrrr),
    target.k AS valid_count
FROM fabtables_compute_terms(p_rows, 'fabtables_full_sums') AS target
LEFT JOIN fabtables_compute_sums('fabtables_peers') AS recomputed
    ON recomputed.group_id = target.id;

-- Returns the rows with (mu, tau2), which are NULL if valid_count is too small.
CREATE MACRO fabtables_fit_moments(p_rows, p_measure) AS TABLE
WITH fabtables_centers AS (
    SELECT *, origin + s_rd / s_r AS center,
        CASE WHEN valid_count >= fabtables_get_min_area_count()
            THEN unit * s_r * (unit * s_r) / k END AS n_others,
        CASE WHEN center < 0 THEN 0 ELSE n_others * center END AS y_others,
        CASE WHEN center > 1 THEN 0 ELSE n_others * (1 - center) END AS failures
    FROM fabtables_compute_leave_one_out_sums(p_rows)
), fabtables_rates AS (
    SELECT *,
        CASE p_measure WHEN 'mean' THEN 1 WHEN 'proportion' THEN (y_others + 0.5) / (n_others + 1)
            ELSE (y_others + 0.5) / n_others END AS p,
        CASE p_measure WHEN 'proportion' THEN (failures + 0.5) / (n_others + 1) ELSE 1 END AS q
    FROM fabtables_centers
), fabtables_between_variances AS (
    SELECT *, greatest(s_rrdd - s_rrd * (s_rrd / s_rr) - (k - 1) * p * q / (unit * unit), 0)
        / greatest(s_rr - s_rrrr / s_rr, fabtables_get_float_error() * s_rr) AS v
    FROM fabtables_rates
), fabtables_variances AS (
    SELECT *, CASE
        WHEN p_measure = 'mean' THEN v + 1 / n_others
        WHEN valid_count >= fabtables_get_min_area_count()
            THEN greatest(ln(1 + v / (p * q * (p * q))) + 1 / (y_others * q + 0.5), 0.0025)
    END AS tau2
    FROM fabtables_between_variances
)
SELECT *, CASE WHEN tau2 IS NULL THEN NULL WHEN p_measure = 'mean' THEN center
    ELSE greatest(least(
        ln(p / q) + tau2 * CASE p_measure WHEN 'proportion' THEN p - 0.5 ELSE -0.5 END, 100), -100)
END AS mu
FROM fabtables_variances;

-- Returns the rows of fabtables_group_rows that have no given prior, with a prior, and a note for
-- each flat one. A total has a flat prior. So does a row with no group or with too small a group,
-- except under the paper preset, where it is invalid. Under the recommended preset a flat prior
-- selects the classical interval.
CREATE MACRO fabtables_add_moment_priors(p_rows, p_groups, p_measure, p_preset) AS TABLE
WITH fabtables_weighted AS MATERIALIZED (
    SELECT id, group_id, size, estimate, trials, events, error_message, row_error_message, note,
        CASE WHEN error_message IS NULL AND note IS NULL THEN size END AS weight
    FROM query_table(p_rows) WHERE NOT has_given_prior
), fabtables_group_names AS (
    SELECT group_id, min(domains) AS domains FROM query_table(p_groups) GROUP BY group_id
), fabtables_fitted_priors AS (
    SELECT *,
        CASE WHEN row_error_message IS NULL AND note IS NULL THEN coalesce(
            error_message,
            CASE WHEN valid_count < fabtables_get_min_area_count()
                THEN 'too few ' || domains || ' to fit a prior: ' || valid_count || ' with data, '
                    || fabtables_get_min_area_count() || ' needed' END)
        END AS no_prior_reason,
        coalesce(note,
            CASE WHEN p_preset <> 'paper' THEN no_prior_reason || ', so the prior is flat' END)
            AS flat_prior_note
    FROM fabtables_fit_moments('fabtables_weighted', p_measure)
    LEFT JOIN fabtables_group_names USING (group_id)
)
SELECT id, size, estimate, events, trials, flat_prior_note AS note,
    flat_prior_note IS NOT NULL AND p_preset <> 'paper' AS is_classical,
    CASE WHEN flat_prior_note IS NULL THEN mu WHEN p_measure = 'mean' THEN estimate
        ELSE fabtables_get_flat_mu() END AS mu,
    CASE WHEN flat_prior_note IS NULL THEN tau2 WHEN p_measure = 'mean' THEN pow(1000, 2) / size
        ELSE fabtables_get_flat_tau2() END AS tau2,
    CASE WHEN flat_prior_note IS NULL THEN coalesce(row_error_message, no_prior_reason,
        CASE WHEN mu IS NULL THEN 'mu is missing or not a number' END) END AS error_message
FROM fabtables_fitted_priors;

-- Returns the intervals with the derived priors, and with the priors' notes prepended to fab_note.
CREATE MACRO fabtables_add_prior_columns(p_intervals, p_priors) AS TABLE
SELECT i.* REPLACE (coalesce(note || '; ' || fab_note, note, fab_note) AS fab_note),
    mu AS fabtables_mu, tau2 AS fabtables_tau2
FROM query_table(p_intervals) AS i LEFT JOIN query_table(p_priors) USING (id);

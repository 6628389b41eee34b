-- The tables of fab.duckdb, format version 2; docs/tables.md describes them. Their names have a
-- prefix because a stored macro resolves names in its caller's catalog first.

CREATE TABLE fabtables_about (format_version INTEGER, id VARCHAR);

CREATE TABLE fabtables_endpoints (
    method VARCHAR, penalty VARCHAR, level DOUBLE,
    n DOUBLE, mu DOUBLE, tau2 DOUBLE, estimate DOUBLE, lower DOUBLE, upper DOUBLE
);

-- DuckDB has no normal quantile function, so the quantiles of (1 - s)α and 1 - sα are stored with
-- s.
CREATE TABLE fabtables_curves (
    method VARCHAR, penalty VARCHAR, level DOUBLE,
    n DOUBLE, mu DOUBLE, tau2 DOUBLE,
    theta_from FLOAT, theta_to FLOAT, s FLOAT, z_lower FLOAT, z_upper FLOAT
);

-- For each curve, the distance below and above an estimate, in standard errors, beyond which θ is
-- always rejected.
CREATE TABLE fabtables_reaches (
    method VARCHAR, penalty VARCHAR, level DOUBLE,
    n DOUBLE, mu DOUBLE, tau2 DOUBLE, z_below FLOAT, z_above FLOAT
);

-- A cell's lower corner is (n, mu, tau2, step). Corner k is at the upper bound of n if k has the
-- bit 8 set, of mu for the bit 4, of tau2 for 2 and of the estimate for 1.
CREATE TABLE fabtables_cells (
    method VARCHAR, penalty VARCHAR, level DOUBLE,
    n DOUBLE, mu DOUBLE, tau2 DOUBLE, step SMALLINT, error FLOAT,
    l0 SMALLINT, l1 SMALLINT, l2 SMALLINT, l3 SMALLINT,
    l4 SMALLINT, l5 SMALLINT, l6 SMALLINT, l7 SMALLINT,
    l8 SMALLINT, l9 SMALLINT, l10 SMALLINT, l11 SMALLINT,
    l12 SMALLINT, l13 SMALLINT, l14 SMALLINT, l15 SMALLINT,
    u0 SMALLINT, u1 SMALLINT, u2 SMALLINT, u3 SMALLINT,
    u4 SMALLINT, u5 SMALLINT, u6 SMALLINT, u7 SMALLINT,
    u8 SMALLINT, u9 SMALLINT, u10 SMALLINT, u11 SMALLINT,
    u12 SMALLINT, u13 SMALLINT, u14 SMALLINT, u15 SMALLINT
);

-- The tail methods: see queries/tails.sql. `cell` is i * 48 + j, for step i in the successes and j
-- in the failures. A cell has three bilinear surfaces of four coefficients, and the margin by which
-- its limits are widened.
CREATE TABLE fabtables_tails (
    method VARCHAR, penalty VARCHAR, level DOUBLE, cell INTEGER,
    q0 FLOAT, q1 FLOAT, q2 FLOAT, q3 FLOAT, q4 FLOAT, q5 FLOAT, q6 FLOAT, q7 FLOAT,
    q8 FLOAT, q9 FLOAT, q10 FLOAT, q11 FLOAT, margin FLOAT
);

-- The tail methods' s curve. z is the normal quantile of sα, scaled to [-1, 1].
CREATE TABLE fabtables_shares (
    method VARCHAR, penalty VARCHAR, level DOUBLE, s DOUBLE, z DOUBLE, g DOUBLE
);

-- The prior's moments. `cell` is i * 128 + j, for step i in mu and j in tau. A cell has two
-- bilinear surfaces.
CREATE TABLE fabtables_moments (
    cell INTEGER, m0 FLOAT, m1 FLOAT, m2 FLOAT, m3 FLOAT, m4 FLOAT, m5 FLOAT, m6 FLOAT, m7 FLOAT
);

-- The range of each grid of curves or cells, which is NULL for the kind tails. mu is mirrored to be
-- at most 0. z is the two-sided normal quantile of the level, and z_guard is that of the coverage
-- guard in nearest.sql.
CREATE TABLE fabtables_grids (
    method VARCHAR, penalty VARCHAR, level DOUBLE, kind VARCHAR,
    steps INTEGER, z DOUBLE, z_guard DOUBLE,
    n_min DOUBLE, n_max DOUBLE, mu_min DOUBLE, mu_max DOUBLE, tau2_min DOUBLE, tau2_max DOUBLE
);

-- An index of each axis, on its scale (ln n, mu or ln tau2). A coordinate in [at_least, below) maps
-- to the grid point `value`. Buckets turn that range search into a hash join.
CREATE TABLE fabtables_slots (
    method VARCHAR, penalty VARCHAR, level DOUBLE, kind VARCHAR, axis VARCHAR,
    bucket INTEGER, at_least DOUBLE, below DOUBLE, value DOUBLE, origin DOUBLE, per_unit DOUBLE
);

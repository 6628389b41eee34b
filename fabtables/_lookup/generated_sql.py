"""The SQL macros that are generated from Python's registries and constants."""

from .._presets import FLAT_MU, FLAT_TAU2, PRESETS
from .._stats import moments, poisson, tabulated, tails
from .._stats.methods import MAX_LEVEL, METHODS, MIN_LEVEL, NormalTest, TailTest

BUCKETS_PER_UNIT = 32  # the number of buckets per unit of a coordinate in fabtables_slots


def quote_literal(text: object) -> str:
    """Quote `text` as a SQL string, for statements such as ATTACH that accept no parameters."""
    return "'" + str(text).replace("'", "''") + "'"


def build_method_macros() -> str:
    """Return the registries of methods and presets, as macros that fold to constants."""
    normal_tests = {
        name: test for name, (test, _) in METHODS.items() if isinstance(test, NormalTest)
    }
    mappings_by_macro = {
        "fabtables_get_default_penalty": {
            name: quote_literal(penalty) for name, (_, penalty) in METHODS.items()
        },
        "fabtables_get_preset_method": {
            name: quote_literal(preset.method) for name, preset in PRESETS.items()
        },
        "fabtables_get_pseudocount": {
            name: f"{test.pseudo_count}::DOUBLE" for name, test in normal_tests.items()
        },
        "fabtables_get_point_mass_weight": {
            name: f"{test.point_mass_weight}::DOUBLE"
            for name, (test, _) in METHODS.items()
            if isinstance(test, TailTest)
        },
    }
    method_names_by_macro = {
        "fabtables_is_tail_method": [name for name in METHODS if name not in normal_tests],
        "fabtables_is_score_method": [
            name for name, test in normal_tests.items() if test.is_score_test
        ],
    }
    macros = [f"fabtables_get_method_names() AS {quote_literal(', '.join(METHODS))}"]
    macros.append(  # returns an error message, or NULL
        f"fabtables_check_level(name, level) AS CASE WHEN (level::DOUBLE BETWEEN {MIN_LEVEL} AND "
        f"{MAX_LEVEL}) IS NOT TRUE THEN name || ' must be from {MIN_LEVEL} to {MAX_LEVEL}; got ' "
        "|| coalesce(level::VARCHAR, 'NULL') END"
    )
    for macro, literals_by_name in mappings_by_macro.items():
        cases = " ".join(
            f"WHEN {quote_literal(name)} THEN {value}" for name, value in literals_by_name.items()
        )
        macros.append(f"{macro}(name) AS CASE name {cases} END")
    for macro, names in method_names_by_macro.items():
        macros.append(f"{macro}(name) AS name IN ({', '.join(map(quote_literal, names))})")
    return "".join(f"CREATE MACRO {macro};" for macro in macros)


def build_constant_macros() -> str:
    """Return the parameters of the grids and methods, as macros that fold to constants."""
    min_tau, max_tau = tabulated.TAU_RANGE
    constants = {
        "fabtables_get_buckets_per_unit": BUCKETS_PER_UNIT,
        "fabtables_get_count_steps": tabulated.COUNT_STEPS,
        "fabtables_get_count_scale": tabulated.COUNT_STEPS / (1 - tabulated.MIN_COUNT_ROOT),
        "fabtables_get_mu_steps": tabulated.MU_STEPS,
        "fabtables_get_mu_scale": tabulated.MU_STEPS / -tabulated.MIN_MU,
        "fabtables_get_max_abs_mu": -tabulated.MIN_MU,
        "fabtables_get_tau_steps": tabulated.TAU_STEPS,
        "fabtables_get_tau_offset": tabulated.TAU_SCALE,
        "fabtables_get_tau_scale": tabulated.TAU_STEPS * (1 + tabulated.TAU_SCALE / max_tau),
        "fabtables_get_min_tau2": min_tau**2,
        "fabtables_get_max_tau2": max_tau**2,
        "fabtables_get_share_clip": tails.S_CLIP,
        "fabtables_get_outward_rounding": tails.OUTWARD_ROUNDING,
        "fabtables_get_flat_mu": FLAT_MU,
        "fabtables_get_flat_tau2": FLAT_TAU2,
        "fabtables_get_min_area_count": moments.MIN_AREA_COUNT,
        "fabtables_get_max_subtracted_fraction": moments.MAX_SUBTRACTED_FRACTION,
        "fabtables_get_float_error": moments.FLOAT_ERROR,
        "fabtables_get_max_trials": poisson.MAX_TRIALS,
        "fabtables_get_prior_logit": poisson.PRIOR_LOGIT,
        "fabtables_get_min_trials_per_event": poisson.MIN_TRIALS_PER_EVENT,
        "fabtables_get_event_margin": poisson.EVENT_MARGIN,
    }
    # A literal with an exponent is a DOUBLE. Without one it would be a DECIMAL.
    return "".join(
        f"CREATE MACRO {name}() AS {value if isinstance(value, int) else format(value, '.17e')};"
        for name, value in constants.items()
    )

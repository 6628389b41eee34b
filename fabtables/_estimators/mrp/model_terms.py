"""The model's terms: interactions, and the default terms from the columns that the files share."""

from collections.abc import Sequence
from dataclasses import replace

from ..._errors import InputError
from ..._io.source import Source, normalize_header
from ..._log import log
from ..._option_names import flag
from ..._validation.column_validator import ColumnValidator
from ..._validation.levels import Levels
from .factors import Factor, cross_factors
from .options import NO_TERMS, ModelVariables, split_interaction


def parse_terms(variables: ModelVariables, sources: Sequence[Source]) -> ModelVariables:
    """Return `variables` with its interactions moved out of `varying`, and without `NO_TERMS`.

    A term that is a column's name, such as "age:band", is that column.
    """

    def is_column(term: str) -> bool:
        return any(source.has_column(term) for source in sources)

    def is_interaction(term: str) -> bool:
        return ":" in term and not is_column(term.removeprefix("factor(").removesuffix(")"))

    fixed, varying = (
        () if tuple(terms) == (NO_TERMS,) and not is_column(NO_TERMS) else terms
        for terms in (variables.fixed, variables.varying)
    )
    for term in filter(is_interaction, fixed):
        raise InputError(
            f"{flag.fixed(term)} names no column. If it is an interaction, use "
            f"{flag.varying(term)}.",
            code="invalid-interaction",
        )
    # Each column has one spelling in the model: that of its first mention.
    main_terms = replace(
        variables, fixed=fixed, varying=[term for term in varying if not is_interaction(term)]
    )
    name_by_header = {
        normalize_header(name): name for name in (*main_terms.terms, variables.domain)
    }
    interactions = []
    for term in filter(is_interaction, varying):
        names = [
            name_by_header.setdefault(normalize_header(name), name)
            for name in split_interaction(term)
        ]
        if not all(names) or len(set(names)) < len(names):
            raise InputError(
                f"{flag.varying(term)} is not an interaction. Expected different columns, joined "
                "by colons, as in state:race.",
                code="invalid-interaction",
            )
        interactions.append(names)
    return replace(main_terms, interactions=interactions)


def build_interactions(
    components: Sequence[Sequence[Factor]], existing_factors: Sequence[Factor]
) -> list[Factor]:
    """Return one crossed factor for each list in `components`, omitting redundant ones."""
    interactions: list[Factor] = []
    for factor in map(cross_factors, components):
        equivalent_factor = factor.find_equivalent([*existing_factors, *interactions])
        if equivalent_factor is None:
            interactions.append(factor)
        else:
            log.warning(
                f"{flag.varying(factor.name)} is omitted, because the model's effect for "
                f"{equivalent_factor.name} has the same levels."
            )
    return interactions


def find_shared_columns(variables: ModelVariables, sample: Source, population: Source) -> list[str]:
    """Return the population's columns that the sample has too, and that no option names."""
    used_headers = {"", *map(normalize_header, variables.headers)}
    return [
        name
        for name in map(str.strip, population.schema.names)
        if normalize_header(name) not in used_headers and sample.has_column(name)
    ]


def select_default_terms(
    variables: ModelVariables, sample: Source, population: ColumnValidator
) -> ModelVariables:
    """Return `variables` with each shared categorical column as a term.

    A column with two levels is a fixed effect, since two effects cannot determine a scale.
    """
    source = population.source

    def read_levels(source: Source, name: str) -> Levels:
        return Levels(source, source.require_column(name, ""), ())

    def convert_to_factor(levels: Levels) -> Factor:
        return Factor(levels.name, ["", *levels.labels], levels.codes + 1)

    used_levels = [
        read_levels(source, name)
        for name in (variables.domain, *variables.by)
        if source.has_column(name)
    ]
    levels_by_name, ambiguous_names = {}, set()
    for name in find_shared_columns(variables, sample, source):
        levels = read_levels(source, name)
        is_constant = len(levels) <= 1 and len(read_levels(sample, name)) <= 1
        is_row_identifier = len(levels) == source.row_count and len(used_levels[0]) > 1
        if is_constant or is_row_identifier:
            continue
        levels_by_name[name] = levels
        if (levels.codes < 0).any() or (
            not population.is_categorical(name) and population.parse_levels(levels) is not None
        ):
            ambiguous_names.add(name)

    # A column of numbers, or with blanks, may hold counts, measurements or notes. It is categorical
    # only if it distinguishes population rows that the other columns do not.
    used_factors = list(map(convert_to_factor, used_levels))
    for name in sorted(
        levels_by_name, key=lambda name: (name in ambiguous_names, len(levels_by_name[name]))
    ):
        factor = convert_to_factor(levels_by_name[name])
        if factor.find_equivalent(used_factors) or (
            name in ambiguous_names and cross_factors(used_factors).is_nested_in(factor)
        ):
            del levels_by_name[name]
        else:
            used_factors.append(factor)

    fixed = [
        f"factor({name})" if name in ambiguous_names else name
        for name, levels in levels_by_name.items()
        if len(levels) == 2
    ]
    varying = [name for name, levels in levels_by_name.items() if len(levels) != 2]
    _log_default_terms(fixed, varying, sample.name, source.name)
    return replace(variables, fixed=fixed, varying=varying)


def _log_default_terms(
    fixed: list[str], varying: list[str], sample_name: str, population_name: str
) -> None:
    options = [
        option(",".join(terms))
        for option, terms in ((flag.fixed, fixed), (flag.varying, varying))
        if terms
    ]
    if options:
        log.info(
            f"Using the categorical columns that {sample_name} and {population_name} share: "
            f"{' '.join(options)}. To use none, add {flag.varying(NO_TERMS)}."
        )
    else:
        log.info(
            f"{sample_name} and {population_name} share no other categorical column, so the "
            "sample is not poststratified within a domain."
        )

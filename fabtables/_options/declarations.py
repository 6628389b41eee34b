"""All option declarations, grouped by `--help` heading, with the most used first.

A name is declared more than once only if its meaning differs by command: `--n` is a column for
`annotate` and a number for `interval`.
"""

from functools import cache, partial
from pathlib import Path
from typing import Literal

from .._io.options import OutputFormat
from .._option_names import flag
from .._presets import DEFAULT_PRESET, PresetName
from .._stats.methods import MethodName, Penalty
from . import choices, parsers
from .noun import Noun
from .option import Option, Precondition

column_option = partial(Option, metavar="COL")
column_list_option = partial(Option, metavar="A,B", is_list=True)
file_option = partial(Option, metavar="FILE", python_type_text="path or table")
number_option = partial(Option, type=float, metavar="NUMBER")
integer_option = partial(Option, type=int, metavar="K", minimum=1)
boolean_option = partial(Option, type=bool)

CHANGE_COMMANDS = "contrast trend"
AREA_COMMANDS = f"annotate report plot {CHANGE_COMMANDS}"  # input: one row per area
ANNOTATE_COMMANDS = "annotate report"
DOMAIN_COMMANDS = "survey standardize"
MODEL_COMMANDS = "fit summarize"
MRP_COMMANDS = "fit study-mrp"
ANALYSIS_COMMANDS = f"{ANNOTATE_COMMANDS} {DOMAIN_COMMANDS} {MODEL_COMMANDS}"
STUDY_COMMANDS = "study-coverage study-mrp study-survey"
READ_COMMANDS = f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} plot sql extend study-mrp study-survey"
WRITE_COMMANDS = (
    f"interval annotate {CHANGE_COMMANDS} sql {DOMAIN_COMMANDS} {MODEL_COMMANDS} info coverage"
)
DEFAULT_FROM_METADATA = {"report": None, "plot": None}  # the saved result's setting


def _require_any(*names: str) -> Precondition:
    flags = " or ".join(flag[name] for name in names)
    return Precondition(f"without {flags}", lambda options: any(map(options.has, names)))


REQUIRES_MARGINS = (
    Precondition(  # at 0 or 100%, a proportion's standard error is turned into a margin
        f"without {flag.moe}",
        lambda options: options.has("moe") or (options.has("se") and not options.has("mean")),
    )
)
REQUIRES_SPATIAL_PRIOR = Precondition(
    f"without {flag.domain_prior('gaussian-process')}",
    lambda options: options.get("domain_prior") in (None, "gaussian-process"),
)
REQUIRES_ADJACENCY_PRIOR = Precondition(
    f"without {flag.domain_prior('bym2')}", lambda options: options.domain_prior == "bym2"
)
REQUIRES_SAMPLER = Precondition(
    f"with {flag.engine('laplace')}", lambda options: options.engine != "laplace"
)
PRIOR_SCALE_HELP = "of logit θ, of the log of a ratio or a rate, or of a mean itself"

_DATA_OPTIONS = [
    column_option(
        "y", f"{AREA_COMMANDS} extend summarize", "The column of successes or events, if not y."
    ),
    column_option(
        "n",
        f"{ANNOTATE_COMMANDS} {CHANGE_COMMANDS} summarize",
        "The column of trials or sample sizes, if not n.",
    ),
    Option(
        "n",
        "plot",
        "The column of trials, if not n. With no file, the number of trials for s(θ).",
        metavar="COL|NUMBER",
    ),
    column_option("expected", AREA_COMMANDS, "The column of expected counts, for ratios."),
    column_option("exposure", AREA_COMMANDS, "The column of person-time, for rates."),
    column_option(
        "estimate",
        f"{AREA_COMMANDS} extend summarize",
        "The column of proportions, ratios or rates, in place of a count of events.",
    ),
    column_option(
        "ratio",
        AREA_COMMANDS,
        f"The column of published ratios of observed to expected events. It needs {flag.lower} "
        f"and {flag.upper}.",
    ),
    column_option(
        "mean",
        AREA_COMMANDS,
        f"The column of means. It needs their errors or limits, or {flag.sd} and {flag.n}.",
    ),
    column_option(
        "se", AREA_COMMANDS, f"The column of standard errors, of {flag.estimate} or {flag.mean}."
    ),
    column_option(
        "moe", AREA_COMMANDS, f"The column of margins of error, of {flag.estimate} or {flag.mean}."
    ),
    column_option(
        "lower",
        AREA_COMMANDS,
        f"The column of published lower limits, of {flag.estimate}, {flag.ratio} or {flag.mean}.",
    ),
    column_option(
        "upper",
        AREA_COMMANDS,
        f"The column of published upper limits, of {flag.estimate}, {flag.ratio} or {flag.mean}.",
    ),
    number_option(
        "limits_level",
        AREA_COMMANDS,
        "The confidence level of the published limits.",
        default=choices.LIMITS_LEVEL,
        parse=partial(parsers.validate_published_level, "limits_level"),
        precondition=_require_any("lower", "upper"),
    ),
    number_option("y", "interval", "The successes or events."),
    number_option("n", "interval", f"The trials, or the sample size of {flag.mean} and {flag.sd}."),
    number_option("expected", "interval", "The expected count, for a ratio."),
    number_option("exposure", "interval", "The person-time, for a rate."),
    number_option("estimate", "interval", f"The proportion, ratio or rate, in place of {flag.y}."),
    number_option(
        "mean",
        "interval",
        f"A mean. It needs {flag.se} or {flag.moe}, or else {flag.sd} and {flag.n}.",
    ),
    number_option("se", "interval", "The mean's standard error."),
    number_option("moe", "interval", "The mean's margin of error."),
    number_option(
        "moe_level",
        f"{AREA_COMMANDS} interval",
        "The confidence level of the margins of error.",
        default=choices.MOE_LEVEL,
        parse=partial(parsers.validate_published_level, "moe_level"),
        precondition=REQUIRES_MARGINS,
    ),
    column_option(
        "sd", AREA_COMMANDS, "The column of the standard deviation of each mean's sample."
    ),
    number_option("sd", "interval", "The standard deviation of the mean's sample."),
    boolean_option(
        "percent",
        f"{AREA_COMMANDS} extend",
        "The estimates and any benchmark are in percent. The limits are written as proportions.",
    ),
    *(
        number_option(
            name,
            f"{ANNOTATE_COMMANDS} {MODEL_COMMANDS}",
            f"If the outcome is an imperfect test, its {definition}. The results are then for "
            "true prevalence.",
        )
        for name, definition in (
            ("sensitivity", "probability of a positive result in a true case"),
            ("specificity", "probability of a negative result in a non-case"),
        )
    ),
    integer_option(
        "n",
        "coverage study-coverage",
        "The number of trials.",
        defaults={"study-coverage": 100},
        required_by="coverage",
    ),
    # Several input rows per domain.
    column_list_option(
        "domain",
        DOMAIN_COMMANDS,
        "The column or columns of the domains.",
        required_by=DOMAIN_COMMANDS,
    ),
    column_option(
        "y", "survey", "The column of answers: 0 and 1, or yes and no.", required_by="survey"
    ),
    column_option("y", "standardize", "The column of events.", default="y"),
    column_option(
        "n", "standardize", "The column of population counts or person-years.", default="n"
    ),
    column_option(
        "age", "standardize", "The column of age bands, such as 35-44 or 85+.", default="age"
    ),
    column_option("domain", "study-survey", "The column of the domains in PEOPLE."),
    column_option("psu", "study-survey", "The column of each person's cluster."),
    column_option("y", "study-survey", "The column of each person's outcome."),
    Option(
        "success",
        "survey study-survey",
        "An answer that counts as 1. May be repeated.",
        metavar="VALUE",
        is_repeatable=True,
        parse=parsers.parse_outcome_values,
        python_type_text="value or list of values",
    ),
    Option(
        "failure",
        "survey study-survey",
        "An answer that counts as 0. Required if several answers are not successes. Any answer "
        "that is neither is excluded.",
        metavar="VALUE",
        is_repeatable=True,
        parse=parsers.parse_outcome_values,
        python_type_text="value or list of values",
    ),
    # Models.
    file_option(
        "population",
        MRP_COMMANDS,
        "The poststratification table, with one row per cell.",
        required_by="fit",
    ),
    column_option(
        "domain", MRP_COMMANDS, "The column of the domains, in both files.", required_by="fit"
    ),
    column_option(
        "y",
        MRP_COMMANDS,
        "The column of successes, or of each respondent's 0 or 1.",
        required_by="fit",
    ),
    column_option("n", MRP_COMMANDS, "The column of trials. Omit it for one row per respondent."),
    column_option(
        "population_count", MRP_COMMANDS, "The column of population counts.", required_by="fit"
    ),
    Option("variable", "summarize", "The variable that holds the rates.", default="theta"),
    Option(
        "scale",
        "summarize",
        "The scale that the rates were drawn on.",
        type=choices.Scale,
        default="probability",
    ),
    file_option(
        "domains", "summarize", "Names and counts, with a row for each element of the variable."
    ),
    column_option("domain", "summarize", "If the elements are cells, the column of their domains."),
    column_option(
        "population_count",
        "summarize",
        "If the elements are cells, the column of population counts.",
    ),
    column_list_option(
        "rake", "summarize", "The columns that split a domain into cells, to rake on."
    ),
    column_list_option(
        "match_by",
        "summarize",
        "The columns that match rows to elements, or position. Usually detected.",
        precondition=_require_any("domains"),
    ),
    Option(
        "element_order",
        "summarize",
        f"How {flag.domains} lists a matrix: theta[1,1], theta[2,1], ... is by columns.",
        type=choices.ElementOrder,
        default="columns",
    ),
]

_CONTRAST_OPTIONS = [
    column_list_option(
        "across",
        "contrast",
        "The column whose groups are compared, or the column of areas.",
        required_by="contrast",
    ),
    Option(
        "baseline",
        "contrast",
        "The group or area that the others are compared with; previous, for each period against "
        "the one before; or rest, for each area against all the others pooled.",
        metavar="VALUE|previous|rest",
        required_by="contrast",
        python_type_text="str or number",
    ),
    Option(
        "effect",
        "contrast",
        "How the groups are compared. By default a ratio for rates and ratios, and otherwise a "
        "difference.",
        type=choices.Effect,
    ),
]

_OUTPUT_OPTIONS = [
    Option(
        "output",
        WRITE_COMMANDS,
        "The file to write, in the format of its extension. By default standard output.",
        metavar="FILE",
        is_cli_only=True,
    ),
    *(
        Option(
            "output",
            commands,
            text,
            type=Path,
            metavar=metavar,
            required_by=required_by,
            is_cli_only=True,
        )
        for commands, required_by, metavar, text in (
            ("report", "report", "FILE", "The .html file to write."),
            ("plot", "plot", "FILE", "The .png, .svg or .pdf file to write."),
            ("build", "", "DIR", "The table's directory."),
            (STUDY_COMMANDS, STUDY_COMMANDS, "DIR", "The directory for figures and data."),
        )
    ),
    Option(
        "kind",
        "plot",
        "Which plot of the file to draw.",
        type=choices.PlotKind,
        default="forest",
        is_cli_only=True,
    ),
    Option(
        "preset",
        f"{ANALYSIS_COMMANDS} interval",
        "A set of defaults. recommended has nominal coverage: clopper-pearson at the effective "
        "size, with a prior independent of the area's data. paper has the settings of Lei and Si: "
        "wilson at the raw n, with given or posterior priors and no benchmark.",
        type=PresetName,
        default=DEFAULT_PRESET,
    ),
    number_option(
        "per",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} plot interval",
        "The scale of estimates, errors, benchmarks and intervals, such as 100000.",
    ),
    boolean_option(
        "compare",
        f"annotate {CHANGE_COMMANDS} {DOMAIN_COMMANDS} {MODEL_COMMANDS}",
        "Add the classical interval; in annotate, also the credible interval.",
    ),
    Option(
        "reliability",
        f"{ANNOTATE_COMMANDS} {DOMAIN_COMMANDS}",
        "Add fab_reliability: publish, review or suppress, by NCHS's rules.",
        type=choices.ReliabilityRules,
    ),
    Option(
        "save_intervals",
        "report",
        "Also write the rows with their intervals to this file, without suppression.",
        metavar="FILE",
        python_type_text="path",
    ),
    Option(
        "save_table",
        "report",
        "Also write the report's table to this file, with the same suppression and rounding.",
        metavar="FILE",
        python_type_text="path",
    ),
    Option(
        "save_draws",
        "fit",
        "Also write the draws to this file; theta[i] is the rate of output row i.",
        metavar="FILE",
        is_cli_only=True,
    ),
    Option(
        "suffix",
        "annotate report plot info",
        "The suffix of each added column's name, so that a file can hold two sets.",
        metavar="TEXT",
        default="",
    ),
    Option(
        "format",
        WRITE_COMMANDS,
        "The output format, overriding the extension.",
        type=OutputFormat,
        is_cli_only=True,
    ),
    boolean_option(
        "keep_style",
        f"annotate {CHANGE_COMMANDS} sql {DOMAIN_COMMANDS} {MODEL_COMMANDS}",
        "Write text with the input's delimiter, decimal mark and encoding.",
        is_cli_only=True,
    ),
    boolean_option(
        "by_theta",
        "coverage",
        "Write the coverage at 2,000 values of θ, instead of the summary.",
        is_cli_only=True,
    ),
    boolean_option("dry_run", "build", "Only estimate the rows, the size and the time."),
]

_DESIGN_OPTIONS = [
    column_option("weight", "survey", "The column of sampling weights. By default all are 1."),
    column_list_option(
        "strata", "survey", "The column or columns of strata. By default there is one."
    ),
    column_option("psu", "survey", "The column of primary sampling units, nested within strata."),
    column_option(
        "fpc", "survey", "The column of each stratum's number of PSUs, or its sampling fraction."
    ),
    column_list_option(
        "replicates",
        "survey",
        "The columns of replicate weights, or a pattern such as 'PWGTP*'. They replace the strata "
        "and PSUs.",
    ),
    Option(
        "replicate_type",
        "survey",
        "The replication method. ACS weights are detected.",
        type=choices.ReplicateType,
    ),
    number_option("replicate_scale", "survey", "The multiplier of the replicates' sum of squares."),
    Option(
        "effective_size",
        "survey",
        "How n_eff is computed: pooled, from one intraclass correlation for the whole survey; "
        "korn-graubard, from each domain's own variance; or conservative, the smaller of the two, "
        "which is the default.",
        type=choices.EffectiveSize,
    ),
]

_STANDARDIZATION_OPTIONS = [
    Option(
        "standard",
        "standardize",
        "The standard population. A file has a column of ages and one of counts.",
        metavar="us2000|esp2013|FILE",
        default=choices.DEFAULT_STANDARD,
        python_type_text='"us2000", "esp2013", path or table',
    ),
    boolean_option(
        "indirect", "standardize", "Give ratios of observed to expected events, not rates."
    ),
    file_option(
        "reference",
        "standardize",
        f"The reference rates of {flag.indirect}: ages with events and population, or with a rate. "
        "By default the input's own, pooled within each group.",
    ),
    column_list_option(
        "adjust", "standardize", f"The strata of {flag.indirect} besides age, such as sex."
    ),
    Option(
        "events",
        "standardize",
        f"With {flag.indirect}, whether {flag.y} is each age's count or its domain's total. "
        "Usually detected.",
        type=choices.EventLayout,
    ),
    Option(
        "repeated_n",
        "standardize",
        "For rows with the same domain and age: sum their populations, as by sex, or count them "
        "once, as by cause. By default they are summed; if all are equal, the option is required.",
        type=choices.RepeatedN,
    ),
]

_MODEL_OPTIONS = [
    column_list_option(
        "fixed",
        MRP_COMMANDS,
        "Fixed effects, domain covariates among them. Write codes as 'factor(A)'.",
    ),
    column_list_option(
        "varying",
        MRP_COMMANDS,
        "Varying effects, besides the domain's. Write an interaction as A:B. With neither this nor "
        f"{flag.fixed}, every categorical column that both files share; none, for no terms.",
    ),
    Option(
        "domain_prior",
        "fit",
        "The prior of the domains' effects.",
        type=choices.DomainPrior,
        default="independent",
    ),
    file_option(
        "domains", MRP_COMMANDS, "Covariates, coordinates and benchmarks, with one row per domain."
    ),
    column_option(
        "domains_key",
        MRP_COMMANDS,
        f"The column of domains in {flag.domains}, if its name differs.",
        precondition=_require_any("domains"),
    ),
    file_option(
        "shapes",
        "fit",
        "The domains' boundaries, which give their adjacency.",
        python_type_text="path, dict of GeoJSON, or GeoDataFrame",
        precondition=REQUIRES_ADJACENCY_PRIOR,
    ),
    Option(
        "shapes_key",
        "fit",
        f"The shapes' property that matches {flag.domain}, as NAME or LAYER/NAME. Usually "
        "detected.",
        metavar="NAME",
        precondition=_require_any("shapes"),
    ),
    column_option(
        "lat",
        MRP_COMMANDS,
        "The column of latitudes, if not lat or latitude.",
        precondition=REQUIRES_SPATIAL_PRIOR,
    ),
    column_option(
        "lon",
        MRP_COMMANDS,
        "The column of longitudes, if not lon, long or a similar name.",
        precondition=REQUIRES_SPATIAL_PRIOR,
    ),
    boolean_option(
        "loose_coordinates",
        MRP_COMMANDS,
        "Allow missing and repeated coordinates.",
        precondition=REQUIRES_SPATIAL_PRIOR,
    ),
    Option(
        "bandwidth",
        "fit",
        "The Gaussian process's bandwidth in km; of several, the best by PSIS-LOO. By default "
        f"{', '.join(f'{km:g}' for km in choices.BANDWIDTHS)}.",
        type=float,
        metavar="KM,KM",
        is_list=True,
        precondition=REQUIRES_SPATIAL_PRIOR,
    ),
    number_option("bandwidth", "study-mrp", "The Gaussian process's bandwidth in km.", default=5.0),
    Option(
        "hyperpriors",
        "fit",
        f"A replacement for any of {'; '.join(map('='.join, choices.HYPERPRIORS.items()))}.",
        flag_override="--hyperprior",
        metavar="NAME=DIST",
        is_repeatable=True,
        parse=parsers.parse_hyperpriors,
        python_type_text="dict",
    ),
    column_option(
        "to",
        MODEL_COMMANDS,
        "A column of larger areas to poststratify to, in place of the domains.",
    ),
    file_option(
        "crosswalk",
        MODEL_COMMANDS,
        f"Rows of a domain and a {flag.to} area, for domains in several.",
    ),
    column_option(
        "weight", MODEL_COMMANDS, "The crosswalk's column of each domain's share in the area."
    ),
]

_STUDY_OPTIONS = [
    integer_option(
        "replicates",
        "study-mrp study-survey",
        "The number of samples to draw.",
        defaults={"study-mrp": 100, "study-survey": 200},
    ),
    Option(
        "world",
        "study-mrp",
        "The paper's 30 ZIP codes, or a skewed national poll with most of its cells empty.",
        type=Literal["zips", "sparse"],
        default="zips",
    ),
]

_ROW_OPTIONS = [
    column_list_option(
        "by",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} extend",
        "The columns that form groups, such as years. Each has its own prior and overall value.",
    ),
    column_list_option(
        "period",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} extend",
        f"The columns that are time, such as year or year,week. They form groups, as {flag.by} "
        "does.",
        required_by="trend",
    ),
    Option(
        "period_format",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} extend",
        "The format of the periods: a strptime format, such as %d/%m/%Y or %G%V; excel, for serial "
        "dates; number; or file, if the file lists them from earliest to latest. Usually detected.",
        metavar="FORMAT",
        parse=str,
    ),
    column_option(
        "to",
        f"{ANNOTATE_COMMANDS} standardize",
        "A column of larger areas, such as regions. The counts are summed into them.",
        parse=str,
    ),
    integer_option(
        "pool",
        f"{ANNOTATE_COMMANDS} standardize",
        "Sum each K consecutive periods, counting back from the latest.",
    ),
    column_option(
        "key",
        AREA_COMMANDS,
        "The column of area codes, which match areas across groups and to shapes. Usually "
        "detected.",
    ),
    Option(
        "label",
        AREA_COMMANDS,
        "The column or columns of the areas' names. Usually detected.",
        metavar="A,B",
    ),
    Option(
        "where",
        READ_COMMANDS,
        "Use only the rows with this value, or with COL!=VALUE only the others. A * matches "
        "any characters. May be repeated.",
        metavar="COL=VALUE",
        is_repeatable=True,
        python_type_text="dict, str or list of str",
    ),
    Option(
        "totals",
        f"{ANNOTATE_COMMANDS} {CHANGE_COMMANDS} standardize {MODEL_COMMANDS} extend study-mrp",
        "The rows that are totals of other rows, not areas. COL=VALUE, in which * matches any "
        "characters, adds to the detected totals and may be repeated. Row numbers, such as 4,8, "
        "replace them; none disables detection.",
        metavar="COL=VALUE|ROWS|auto|none",
        default="auto",
        is_repeatable=True,
        parse=parsers.TotalsOption.from_option,
        python_type_text='dict, "auto", "none" or list of int',
    ),
]

_VERDICT_OPTIONS = [
    Option(
        "benchmark",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} plot",
        "The value that each area is tested against, in fab_versus: the overall value; its "
        "peers, allowing for between-area variation; a number; a column; or none, for no test and "
        "the shortest intervals. By default the overall value, 1 for a ratio, or no change; but in "
        "annotate none with given priors, or if the overall value is unknown. For a saved result, "
        "the default is in its metadata.",
        metavar="overall|peers|none|NUMBER|COL",
        python_type_text='"overall", "peers", "none", float or str',
    ),
    Option(
        "test",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} plot",
        "The test against the benchmark. classical, the default, has equal tails, and each "
        "interval is anchored to agree with it. fab inverts the unanchored interval, and has less "
        "power against an outlier.",
        type=choices.TestName,
    ),
    Option(
        "multiplicity",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} plot",
        "The rows over which the false discovery rate is controlled: each group of "
        f"{flag.by}, the default, so that a new year changes no old verdict; all; or none.",
        type=choices.Multiplicity,
    ),
    boolean_option(
        "ranks",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS}",
        "Add each area's rank in its group, with a confidence interval. Rank 1 is the highest.",
    ),
]

_PRESENTATION_OPTIONS = [
    Option("title", "report", "The page's heading.", metavar="TEXT"),
    Option(
        "noun",
        "report plot",
        "What to call each area, such as hospital. Add an irregular plural, as in person,people.",
        metavar="WORD",
        parse=Noun.from_option,
    ),
    Option(
        "higher_is",
        "report plot",
        "Whether a higher value is better or worse. The verdicts then say so, and the worse side "
        "has the warm colour.",
        type=choices.HigherIs,
    ),
    Option(
        "suppress",
        "report plot",
        "Suppress all values of an area with fewer than K events or non-events, or that NCHS would "
        "suppress. The other counts are then rounded.",
        metavar="K|nchs",
        parse=parsers.parse_suppression_rule,
        python_type_text='int or "nchs"',
    ),
    integer_option(
        "round_to",
        "report plot",
        "Publish counts rounded to this multiple. The intervals allow for the rounding. With "
        f"{flag.suppress}, the default is 5, and 1 gives exact counts with secondary suppression.",
        minimum=1,
    ),
    file_option(
        "shapes",
        "report plot",
        "The boundaries for a map: GeoJSON, TopoJSON, a GeoPackage or a shapefile.",
        python_type_text="path, dict of GeoJSON, or GeoDataFrame",
    ),
    Option(
        "shapes_key",
        "report plot",
        f"The shapes' property that matches {flag.key}, as NAME or LAYER/NAME. Usually detected.",
        metavar="NAME",
        precondition=_require_any("shapes"),
    ),
    Option(
        "show",
        "report plot",
        "The quantity that the map's colours encode.",
        type=choices.MapQuantity,
        default="estimate",
        precondition=_require_any("shapes"),
    ),
]

_PRIOR_OPTIONS = [
    Option(
        "prior",
        f"{ANNOTATE_COMMANDS} {CHANGE_COMMANDS} extend",
        "held-out fits each area's prior to the other areas. moments derives it from their sums, "
        "as SQL does: faster, but with no covariates. By default given, if the file or the options "
        "specify a prior, and otherwise held-out.",
        type=choices.PriorKind,
    ),
    Option(
        "prior",
        "fit",
        "Where mu and tau2 come from: the area's posterior (paper), that less its own data "
        "(cavity, the default), or a refit without its fold of areas.",
        type=choices.AreaPrior,
    ),
    Option(
        "prior",
        "summarize",
        "Where mu and tau2 come from: the area's posterior (paper), or that less its own data "
        "(cavity, the default).",
        type=choices.DrawsPrior,
    ),
    integer_option(
        "folds",
        MRP_COMMANDS,
        "The number of folds of areas, for held-out priors.",
        default=choices.MODEL_FOLDS,
        minimum=2,
        precondition=Precondition(
            f"without {flag.prior('held-out')}",
            lambda options: options.command_name != "fit" or options.prior == "held-out",
        ),
    ),
    column_list_option(
        "covariates",
        f"{ANNOTATE_COMMANDS} {CHANGE_COMMANDS} {DOMAIN_COMMANDS} extend",
        "Columns that describe each area, and predict its prior. Write codes as 'factor(A)'.",
    ),
    file_option(
        "domains",
        DOMAIN_COMMANDS,
        f"More columns for {flag.covariates} and {flag.benchmark}, with one row per domain.",
        precondition=_require_any("covariates", "benchmark"),
    ),
    *(
        Option(name, ANNOTATE_COMMANDS, text, metavar="COL|NUMBER", python_type_text="str or float")
        for name, text in {
            "mu": f"A given prior's mean, if not the column mu: {PRIOR_SCALE_HELP}.",
            "tau2": "A given prior's variance, if not the column tau2.",
            "tau": "A given prior's standard deviation, in place of its variance.",
        }.items()
    ),
    *(
        Option(name, CHANGE_COMMANDS, text, metavar="COL|NUMBER", python_type_text="str or float")
        for name, text in {
            "mu": "A given prior's mean: of the log of a ratio, or of an unscaled difference.",
            "tau2": "A given prior's variance.",
            "tau": "A given prior's standard deviation, in place of its variance.",
        }.items()
    ),
    number_option(
        "mu", "interval", f"The prior's mean: {PRIOR_SCALE_HELP}.", required_by="interval"
    ),
    number_option(
        "mu",
        "plot coverage study-coverage",
        "The prior's mean of logit θ.",
        defaults={"study-coverage": 0.0},
        required_by="coverage",
    ),
    number_option("tau2", "interval plot coverage", "The prior's variance."),
    number_option("tau2", "study-coverage", "The prior's variance. By default 1."),
    number_option(
        "tau",
        "interval plot coverage study-coverage",
        "The prior's standard deviation, in place of its variance.",
    ),
]

_INTERVAL_OPTIONS = [
    number_option(
        "level",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} plot interval coverage study-coverage",
        "The confidence level, from 0.5 to 0.9999. By default a saved result's, or else 0.95.",
        default=0.95,
        defaults=DEFAULT_FROM_METADATA,
    ),
    Option(
        "method",
        f"{ANALYSIS_COMMANDS} contrast plot interval",
        "The interval method. Only clopper-pearson guarantees its level. By default a saved "
        "result's, or else the preset's.",
        type=MethodName,
    ),
    Option(
        "direct",
        MODEL_COMMANDS,
        "The estimate: over the cells with respondents (paper), or model-assisted, over all "
        "cells (assisted, the default).",
        type=choices.DirectEstimate,
    ),
    Option(
        "penalty",
        "annotate report plot interval",
        "For the paper's methods. By default all-in, but none for wald.",
        type=Penalty,
    ),
]

_SAMPLER_OPTIONS = [
    Option(
        "engine",
        MRP_COMMANDS,
        "auto uses CmdStan if it is installed, or else stanli. laplace is approximate, and far "
        "faster.",
        type=choices.Engine,
        default="auto",
        defaults={"study-mrp": "stanli"},
    ),
    integer_option(
        "chains", MRP_COMMANDS, "The number of Markov chains.", default=4, defaults={"study-mrp": 2}
    ),
    integer_option(
        "warmup",
        MRP_COMMANDS,
        "The warm-up iterations of each chain.",
        default=1000,
        defaults={"study-mrp": 250},
        precondition=REQUIRES_SAMPLER,
    ),
    integer_option(
        "draws",
        MRP_COMMANDS,
        "The draws kept from each chain.",
        minimum=4,
        default=1000,
        defaults={"study-mrp": 250},
    ),
    integer_option(
        "seed",
        f"{MRP_COMMANDS} study-survey",
        "The random seed. Results are reproducible on one machine.",
        minimum=0,
        default=1,
    ),
    number_option(
        "adapt_delta",
        MRP_COMMANDS,
        "The target acceptance rate. Increase it to reduce divergences.",
        default=0.95,
        defaults={"study-mrp": 0.9},
        precondition=REQUIRES_SAMPLER,
    ),
]

_GRID_OPTIONS = [
    Option(
        "rows_of",
        "extend",
        "Store only the rows of this file, as annotate reads it.",
        flag_override="--for",
        metavar="IN",
        is_cli_only=True,
    ),
    *(
        Option(name, "extend", text, metavar="A,B|COL")
        for name, text in {
            "n": f"Values of n to add. With {flag['for']}, the column of n.",
            "mu": f"Values of mu to add. With {flag['for']}, its column or one number.",
            "tau2": f"Values of tau2 to add. With {flag['for']}, its column or one number.",
            "tau": f"Values of tau to add. With {flag['for']}, its column or one number.",
        }.items()
    ),
    column_list_option(
        "method",
        "extend",
        f"Methods to add. With {flag['for']}, those to store, if not the table's.",
    ),
    column_list_option("penalty", "extend", f"Penalties to add, or with {flag['for']} to store."),
    column_list_option(
        "level", "extend", f"Confidence levels to add, or with {flag['for']} to store.", type=float
    ),
]

_TABLE_OPTIONS = [
    Option(
        "read",
        "sql",
        "Register a file as the table NAME, parsed as annotate does. May be repeated.",
        metavar="NAME=FILE",
        is_repeatable=True,
    ),
    Option(
        "tables",
        f"{ANNOTATE_COMMANDS} contrast sql",
        "A table directory, written by build, for interval lookup.",
        type=Path,
        metavar="DIR",
    ),
    number_option(
        "tolerance",
        f"{ANNOTATE_COMMANDS} contrast",
        f"The maximum interpolation error in {flag.tables}, as a fraction of the interval width.",
        default=choices.LOOKUP_TOLERANCE,
        parse=parsers.validate_tolerance,
        precondition=_require_any("tables"),
    ),
    Option(
        "fallback",
        f"{ANNOTATE_COMMANDS} contrast",
        f"For an area not covered by {flag.tables}: compute its interval, use the nearest stored "
        "curve, or write null limits.",
        type=choices.Fallback,
        default="exact",
    ),
]

_INPUT_OPTIONS = [
    Option(
        "missing",
        READ_COMMANDS,
        "The words or codes that mean missing, in place of defaults such as NA.",
        metavar="A,B",
        is_list=True,
    ),
    Option(
        "sheet",
        f"{READ_COMMANDS} info",
        "The sheet of a workbook, or the object in an .rda file.",
        metavar="NAME",
    ),
    integer_option(
        "skip",
        f"{READ_COMMANDS} info",
        "The number of lines above the header. Usually detected.",
        minimum=0,
    ),
    Option(
        "encoding",
        f"{READ_COMMANDS} info",
        "The encoding of a text file, such as cp1250. Usually detected.",
        metavar="NAME",
    ),
    Option(
        "delimiter",
        f"{READ_COMMANDS} info",
        "The field delimiter of a text file: one character, or tab. Usually detected.",
        metavar="CHAR",
    ),
    Option(
        "decimal",
        f"{READ_COMMANDS} info",
        "The decimal mark. Usually detected.",
        type=choices.DecimalMark,
    ),
    boolean_option("strict", ANNOTATE_COMMANDS, "Fail if any area has no interval."),
    boolean_option(
        "trust_input",
        f"{ANALYSIS_COMMANDS} {CHANGE_COMMANDS} extend study-mrp",
        "Skip the plausibility checks, such as for percentages given as proportions, treat "
        "counts as exact even if they appear rounded, and treat groups with equal n as "
        "independent.",
    ),
]

OPTIONS_BY_HEADING = {
    "What to add": _GRID_OPTIONS,
    "What to compare": _CONTRAST_OPTIONS,
    "The data": _DATA_OPTIONS,
    "The survey's design": _DESIGN_OPTIONS,
    "The standard": _STANDARDIZATION_OPTIONS,
    "The output": _OUTPUT_OPTIONS,
    "The study": _STUDY_OPTIONS,
    "The model": _MODEL_OPTIONS,
    "Rows and groups": _ROW_OPTIONS,
    "Higher and lower": _VERDICT_OPTIONS,
    "Names, maps and small counts": _PRESENTATION_OPTIONS,
    "The prior": _PRIOR_OPTIONS,
    "The intervals": _INTERVAL_OPTIONS,
    "The sampler": _SAMPLER_OPTIONS,
    "Tables": _TABLE_OPTIONS,
    "Reading and checking files": _INPUT_OPTIONS,
}
ALL_OPTIONS = [option for options in OPTIONS_BY_HEADING.values() for option in options]


@cache
def get_command_options(command: str) -> dict[str, Option]:
    return {option.name: option for option in ALL_OPTIONS if command in option.commands.split()}

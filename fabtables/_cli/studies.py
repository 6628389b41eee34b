"""The commands `coverage` and `study`."""

import click
from click import Argument

from .._io.options import ReadOptions
from .._options.resolved_options import ResolvedOptions
from .command import define_command
from .output import create_destination

_SIMULATION_OPTIONS = (
    *("output", "replicates", "world", "bandwidth", "folds"),
    *("engine", "chains", "warmup", "draws", "seed", "adapt_delta"),
)


@define_command("coverage")
def coverage(options: ResolvedOptions) -> None:
    """Compute the exact coverage and expected width of every method, side by side.

    worst_coverage is the infimum over θ, mean_coverage the integral over θ, expected_width the mean
    under the prior, and width_ratio that over classical Wilson's.

    \b
    Example:
      fabtables coverage --n 30 --mu -2 --tau 0.5
    """
    from .._api import coverage

    destination = create_destination(options)
    result = options.make(coverage.coverage)
    destination.write_table(result.curves if options.by_theta else result.summary)


@click.group(short_help="Simulations with known truth: the paper's two, and one of surveys.")
def study() -> None:
    """Run simulations with known truth: the paper's two, and one of surveys.

    \b
    Example:
      fabtables study coverage -o figures
    """


@define_command("study-coverage")
def study_coverage(options: ResolvedOptions) -> None:
    """Run the paper's first study: exact coverage under one prior, as its Figures 1 to 4.

    \b
    Example:
      fabtables study coverage -o figures
    """
    from .._api.coverage import CoverageScenario
    from .._simulation.coverage_study import run_coverage_study

    tau2 = 1.0 if options.tau2 is None and options.tau is None else options.tau2
    run_coverage_study(
        options.make(CoverageScenario.from_arguments, tau2=tau2, tau=options.tau), options.output
    )


@define_command("study-mrp", Argument(["cells"], required=False))
def study_mrp(options: ResolvedOptions, cells: str | None) -> None:
    """Run the paper's second study: repeated samples of MRP cells, as its Figures 5 and 6.

    The population is simulated, unless CELLS and the options of fit give yours. A replicate is 48
    fits, or 12 in the sparse world. Run the same command again to resume.

    \b
    Example:
      fabtables study mrp -o study --replicates 20
      fabtables study mrp -o poll --world sparse --engine laplace
    """
    from .._estimators.mrp.fit import read_model_inputs
    from .._estimators.mrp.options import SamplerOptions
    from .._simulation import mrp_study, simulated_populations

    sampler_options = options.make(SamplerOptions)
    protocol = mrp_study.StudyProtocol(sampler_options, options.bandwidth, options.folds)
    required_inputs = [
        cells,
        options.population,
        options.domain,
        options.y,
        options.population_count,
    ]
    if not any(required_inputs):
        options.reject_options_except(_SIMULATION_OPTIONS, "on a simulated population")
        simulate_population = (
            simulated_populations.simulate_zip_scenario
            if options.world == "zips"
            else simulated_populations.simulate_sparse_scenario
        )
        population = simulate_population(sampler_options.seed)
    elif options.has("world"):
        raise click.UsageError("--world selects a simulated population: omit it, or omit CELLS.")
    elif not all(required_inputs):
        raise click.UsageError(
            "Your own cells need CELLS, --population, --domain, --y and --population-count."
        )
    else:
        model_inputs = read_model_inputs(cells, options, is_spatial=True)
        population = simulated_populations.fit_scenario(
            model_inputs.survey, options.bandwidth, sampler_options
        )
    mrp_study.run_mrp_study(population, protocol, options.replicates, options.output)


@define_command("study-survey", Argument(["people"], required=False))
def study_survey(options: ResolvedOptions, people: str | None) -> None:
    """Study stratified and two-stage samples of a population whose rates are known.

    The population is simulated, unless PEOPLE gives yours, with one row per person.

    \b
    Example:
      fabtables study survey -o surveys --replicates 50
    """
    from .._estimators.survey.options import OutcomeOptions
    from .._simulation import survey_study

    required_inputs = [people, options.domain, options.psu, options.y]
    if not any(required_inputs):
        options.reject_options_except(["output", "replicates", "seed"], "on a simulated population")
        population = survey_study.simulate_population(options.seed)
    elif all(required_inputs):
        outcome_options, read_options = (
            options.make(OutcomeOptions),
            options.make(ReadOptions.from_arguments),
        )
        population = survey_study.read_population(
            people, options.domain, options.psu, outcome_options, read_options
        )
    else:
        raise click.UsageError("Your own population needs PEOPLE, --domain, --psu and --y.")
    survey_study.run_survey_study(population, options.replicates, options.seed, options.output)


for _command in (study_coverage, study_mrp, study_survey):
    study.add_command(_command)
COMMANDS = [coverage, study]

\name{fab_survey}
\alias{fab_survey}
\title{FAB Intervals for the Domains of a Survey}
\description{
Estimates each domain's proportion, with its standard error and its FAB interval.
}
\usage{
fab_survey(rows, ...)
}
\arguments{
\item{rows}{A design of the package survey; or a data frame or a file with one row per respondent.}
\item{\dots}{The \link[=fabtables]{options} of Python's \code{survey}. \code{domain} and \code{y}
name the columns of areas and of answers, and \code{success} the answers that count. Without a
design, name the columns of \code{weight}, \code{strata} and \code{psu}, and choose a subpopulation
with \code{where}.}
}
\details{
The standard errors of a design, or of its \code{subset}, are those of \code{svyby} with
\code{svymean}. A stratum with one PSU follows the option \code{survey.lonely.psu}; where that is
\code{"fail"}, it is treated as under \code{"adjust"}, with a warning. A run's summary counts each
PSU that a subset has emptied as a row left out by \code{where}.

These are refused: an \code{fpc} at several stages; a \code{svydesign} that is calibrated, raked or
post-stratified; \code{pps}; two phases; lone PSUs that are averaged, or adjusted in each domain; and
replicates with \code{mse = FALSE} or unequal \code{rscales}.
}
\value{
A data.frame with one row per domain: its labels, \code{n}, \code{estimate}, \code{se}, \code{df},
\code{n_eff}, and the columns that \code{\link{fab_annotate}} adds.
}
\examples{
if (requireNamespace("survey", quietly = TRUE)) {
  data(api, package = "survey")
  design <- survey::svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)
  head(fab_survey(design, domain = "cname", y = "sch.wide", success = "Yes"))
}
}

\name{fab_fit}
\alias{fab_fit}
\alias{print.fab_fit}
\title{Fit a Multilevel Regression to a Poll, and Poststratify It}
\description{
Fits a binomial model, and gives each area its estimate and intervals (MRP).
}
\usage{
fab_fit(cells, population, ...)
}
\arguments{
\item{cells}{The sample, as a data frame or a file: one row per cell, or one row per respondent.}
\item{population}{The poststratification table, with one row per cell.}
\item{\dots}{The \link[=fabtables]{options} of Python's \code{fit}. \code{domain}, \code{y},
\code{n} and \code{population_count} name the columns, and \code{fixed} and \code{varying} the
effects.}
}
\value{
A list of class \code{fab_fit}, which \code{\link{fab_report}} takes as it is.
\item{domains}{A data.frame with one row per area: its estimate, FAB interval and verdict.}
\item{draws}{A data.frame with one row per draw. \code{theta[i]} is the rate of area \code{i}.}
\item{diagnostics}{A list of \code{rhat}, \code{ess}, \code{divergences} and \code{transitions}.}
\item{coefficients}{A data.frame with one row per fixed effect and scale.}
}
\seealso{\code{\link{fab_summarize}}, for a model of your own.}
\examples{
cells <- data.frame(area = rep(c("A", "B", "C"), each = 2), sex = c("f", "m"))
poll <- cbind(cells, n = c(40, 22, 31, 37, 18, 29), y = c(9, 8, 6, 9, 7, 9))
census <- cbind(cells, people = c(510, 490, 820, 790, 300, 330))
fab_fit(
  poll, census, domain = "area", y = "y", n = "n", population_count = "people",
  fixed = "sex", engine = "laplace"
)
}

\name{fab_standardize}
\alias{fab_standardize}
\title{FAB Intervals for Age-Standardised Rates and Ratios}
\description{
Gives each domain a directly standardised rate, or a ratio of observed to expected events.
}
\usage{
fab_standardize(cells, ...)
}
\arguments{
\item{cells}{A data frame or a file of events and people, with a row or more for each domain and age.}
\item{\dots}{The \link[=fabtables]{options} of Python's \code{standardize}. \code{domain},
\code{age}, \code{y} and \code{n} name the columns. \code{standard} is \code{"us2000"},
\code{"esp2013"} or a table, and \code{indirect = TRUE} gives ratios.}
}
\value{
A data.frame with one row per domain: its labels, \code{n}, \code{estimate}, \code{n_eff} for a rate or
\code{observed} and \code{expected} for a ratio, and the columns that \code{\link{fab_annotate}} adds.
}
\examples{
cells <- data.frame(
  area = rep(LETTERS[1:6], each = 2), age = c("0-64", "65+"), n = c(9000, 1500),
  y = c(11, 42, 9, 55, 14, 38, 7, 47, 19, 70, 12, 44)
)
fab_standardize(cells, domain = "area", per = 100000)
}

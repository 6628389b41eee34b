\name{fab_summarize}
\alias{fab_summarize}
\title{FAB Intervals from the Draws of Your Own Model}
\description{
Turns the draws of each area's rate, or of each cell's, into one row per area.
}
\usage{
fab_summarize(draws, ...)
}
\arguments{
\item{draws}{A matrix with a row for each draw and a column for each area or cell, as from
\code{posterior_epred}; the draws of the package posterior; a data frame; or the paths of Stan's CSV
files.}
\item{\dots}{The \link[=fabtables]{options} of Python's \code{summarize}. \code{domains} is a table
with the names and counts of the areas or cells, matched to the draws by name, or else by position.}
}
\value{
A data.frame with one row per area: its prior, its posterior mean and its credible interval; and if
there are counts, its direct estimate and its FAB interval.
}
\examples{
areas <- data.frame(area = LETTERS[1:4], n = c(40, 22, 31, 37), y = c(9, 8, 6, 9))
draws <- mapply(rbeta, 1000, 10 + areas$y, 30 + areas$n - areas$y)
fab_summarize(draws, domains = areas)
}

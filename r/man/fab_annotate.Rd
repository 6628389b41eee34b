\name{fab_annotate}
\alias{fab_annotate}
\title{Add a FAB Interval to Each Row of a Table of Areas}
\description{
The table may hold counts, published proportions, observed and expected events, events and
person-time, or means. A row that can have no interval keeps its place, with the reason.
}
\usage{
fab_annotate(frame, ...)
}
\arguments{
\item{frame}{A data.frame, tibble, data.table or sf table with one row per area; or a file's path.}
\item{\dots}{The \link[=fabtables]{options} of Python's \code{annotate}.
\code{n} and \code{y} name the columns of trials and successes, and \code{by} those of groups, such
as years. With fitted priors, each area is tested against the overall value (1 for a ratio), unless
\code{benchmark} is another value or \code{"none"}.}
}
\value{
A copy of \code{frame}, or of the rows that \code{where} chooses, with its class and its columns as
they were. After them come \code{mu} and \code{tau2} if they were fitted, \code{fab_lower},
\code{fab_upper}, \code{fab_source}, \code{fab_note}, and whatever else was asked for. A benchmark
adds \code{fab_benchmark}, \code{fab_p}, \code{fab_q} and \code{fab_versus}.
}
\seealso{\code{\link{fab_report}}}
\examples{
counts <- data.frame(area = LETTERS[1:6], n = 200, cases = c(18, 25, 21, 54, 19, 23))
fab_annotate(counts, y = "cases")
}

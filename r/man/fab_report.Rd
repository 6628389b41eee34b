\name{fab_report}
\alias{fab_report}
\title{Write a Web Page of the Areas}
\description{
The page is one file that opens with no network. It has the findings in plain words, a funnel plot,
the ranked intervals, a table, and a map if there are shapes.
}
\usage{
fab_report(frame, path, ...)
}
\arguments{
\item{frame}{The result of any function of this package, which needs no options. Or a table that
\code{\link{fab_annotate}} takes, whose intervals are then computed.}
\item{path}{The page to write, ending in \file{.html}.}
\item{\dots}{The \link[=fabtables]{options} of Python's \code{report}. \code{shapes} is an sf table,
which may be \code{frame} itself, or a file of boundaries; \code{key} names the column that matches
them. \code{where} chooses rows, and \code{suppress} hides small counts.}
}
\value{
\code{path}, invisibly.
}
\examples{
counts <- data.frame(area = LETTERS[1:6], n = 200, y = c(18, 25, 21, 54, 19, 23))
result <- fab_annotate(counts)
page <- fab_report(result, tempfile(fileext = ".html"), title = "Screening")
if (interactive()) browseURL(page)
}

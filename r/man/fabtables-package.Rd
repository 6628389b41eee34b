\name{fabtables-package}
\alias{fabtables-package}
\alias{fabtables}
\docType{package}
\title{FAB Confidence Intervals for Small Areas}
\description{
A FAB interval (Frequentist, Assisted by Bayes) borrows from the other areas only in a way that
cannot harm its coverage. Start with \code{\link{fab_annotate}} for a row per area,
\code{\link{fab_survey}} for respondents, \code{\link{fab_standardize}} for counts by age, and
\code{\link{fab_fit}} or \code{\link{fab_summarize}} for a model. \code{\link{fab_report}} shows
any result.
}
\section{Python}{
The work is done by the Python package fabtables, with its extra \code{formats}. Before the first
call, set the variable \env{RETICULATE_PYTHON} to the Python that has them, or call
\code{\link[reticulate]{use_virtualenv}}. If something is missing, the error gives the command that
installs it.
}
\section{Options}{
Each function takes the keywords of the Python function of its name. They are listed in
\file{docs/python.md}, and by \code{reticulate::py_help(reticulate::import("fabtables")$annotate)}.
Name columns as text. Give a vector for a list, a named list for a dict, and a data frame or a path
for a table. \code{NULL} leaves an option at its default.
}
\section{Tables}{
A table is read as its \file{.rds} file would be. Factors, dates, \code{NA} of each type,
\code{integer64}, and haven's value labels and missing codes keep their meaning. A matrix column is
read as \code{name.1}, \code{name.2} and so on, or by its own names. Row names that are text are
read as a column \code{row}. Geometry, and lists that hold more than plain vectors, are read as
blank.
}
\section{Descriptions}{
A result's attribute \code{"fabtables"} says how its intervals were made, as JSON. It is believed
only while it fits the numbers, so sorting and adding columns do no harm. Where \code{merge} or
\code{transform} has dropped the attribute, it is found again among the last 50 results, until R is
restarted, if just one of them has the same numbers. Otherwise there is a warning.
}
\section{Conditions}{
Errors have the class \code{fabtables_error}, and warnings \code{fabtables_warning}. Remarks, such as
a run's summary, are messages.
}
\keyword{package}

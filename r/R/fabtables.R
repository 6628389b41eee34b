# The public functions. Their options are Python's keywords, which only Python declares.

fab_annotate <- function(frame, ...) {
  arguments <- list(frame = frame, ...)
  if (is.array(frame)) raise_error("frame must be a data frame. Convert it with as.data.frame().")
  if (inherits(frame, "grouped_df") && is.null(arguments[["by"]])) {
    raise_warning("The tibble's groups are not used. Pass them as by =, or ungroup() it.")
  }
  result <- call_python("annotate", arguments)
  if (is.null(result[["rows"]])) as_frame(result, template = frame) else append_result_columns(frame, result)
}

fab_survey <- function(rows, ...) {
  arguments <- list(rows = rows, ...)
  if (inherits(rows, c("survey.design", "svyrep.design", "svyimputationList"))) {
    arguments <- expand_design(arguments)
  }
  as_frame(call_python("survey", arguments), template = arguments[["rows"]])
}

fab_standardize <- function(cells, ...) {
  as_frame(call_python("standardize", list(cells = cells, ...)), template = cells)
}

fab_contrast <- function(frame, ...) call_change_command("contrast", frame, list(...))

fab_trend <- function(frame, ...) call_change_command("trend", frame, list(...))

call_change_command <- function(name, frame, options) {
  if (inherits(frame, "fab_fit")) frame <- frame$domains
  as_frame(call_python(name, c(list(frame = frame), options)), template = frame)
}

fab_fit <- function(cells, population, ...) {
  result <- call_python("fit", list(cells = cells, population = population, ...))
  fit <- list(
    domains = as_frame(result$domains, template = population),
    draws = as_frame(result$draws),
    diagnostics = result$diagnostics,
    coefficients = as_frame(result$coefficients)
  )
  structure(fit, class = "fab_fit")
}

print.fab_fit <- function(x, ...) {
  print(x$domains, ...)
  cat(
    "These are the fit's $domains. It also has", nrow(x$draws),
    "$draws, $coefficients and $diagnostics.\n"
  )
  invisible(x)
}

fab_summarize <- function(draws, ...) {
  domains <- list(...)[["domains"]]
  if (inherits(draws, "draws")) {
    draws <- posterior::as_draws_df(draws)
  } else if (is.matrix(draws) && is.data.frame(domains)) {
    # rstanarm names the columns after the rows of newdata. Once those have been sorted or chosen,
    # their numbers would be taken for the elements' own.
    if (identical(colnames(draws), row.names(domains))) colnames(draws) <- NULL
  }
  as_frame(call_python("summarize", list(draws = draws, ...)), template = domains)
}

fab_report <- function(frame, path, ...) {
  if (missing(path)) raise_error("path is required, as in path = \"report.html\".")
  if (inherits(frame, "fab_fit")) frame <- frame$domains
  call_python("report", list(frame = frame, path = path, ...))
  invisible(path)
}

# Convert Python's results to data frames. The metadata is an attribute that R treats as opaque.

.datatable.aware <- TRUE # so that a data.table's rows are chosen by its own method

# Label columns take the classes that they have in `template`, so that they can be joined to it.
as_frame <- function(result, template = NULL) {
  columns <- Map(
    function(payload, name) {
      as_column(payload, if (is.data.frame(template)) .subset2(template, name))
    },
    result$columns, result$names
  )
  structure(list2DF(stats::setNames(columns, result$names)), fabtables = result$metadata)
}

as_column <- function(payload, template = NULL) {
  numbers <- as_numbers(payload$numbers)
  text <- if (payload$kind %in% c("integer", "character")) as.character(payload$levels)[numbers + 1]
  switch(payload$kind,
    double = numbers,
    logical = as.logical(numbers),
    Date = .Date(numbers),
    POSIXct = .POSIXct(
      numbers / 1e6, if (is.null(template)) payload$zone else attr(template, "tzone")
    ),
    integer = as_integers(text, template),
    character = as_labels(text, template)
  )
}

as_numbers <- function(bytes) {
  numbers <- readBin(bytes, "double", length(bytes) / 8)
  replace(numbers, is.na(numbers), NA)
}

as_integers <- function(text, template) {
  largest <- max(0, abs(as.numeric(text)), na.rm = TRUE)
  if (inherits(template, "integer64")) return(bit64::as.integer64(text))
  if (largest <= .Machine$integer.max) return(as.integer(text))
  if (largest < 2^53) as.numeric(text) else text
}

as_labels <- function(text, template) {
  is_factor <- is.factor(template) && all(text %in% levels(template))
  if (is_factor) factor(text, levels(template), ordered = is.ordered(template)) else text
}

# Python returns only the indices of the selected rows and the added columns, not the input columns.
append_result_columns <- function(frame, result) {
  # A table from readRDS may have come without the packages that define its methods.
  class_packages <- c(data.table = "data.table", sf = "sf", tbl_df = "tibble", grouped_df = "dplyr")
  for (package in class_packages[intersect(names(class_packages), class(frame))]) {
    loadNamespace(package)
  }

  rows <- as_numbers(result$rows)
  if (length(rows) < nrow(frame)) frame <- subset_rows(frame, rows)
  added <- stats::setNames(lapply(result$columns, as_column), result$names)
  if (inherits(frame, "data.table")) {
    frame <- data.table::setalloccol(data.table::copy(frame), length(added) + 1024L)
    data.table::set(frame, j = names(added), value = added)
    return(data.table::setattr(frame, "fabtables", result$metadata))
  }
  headers <- c(names(frame), names(added))
  for (name in names(added)) frame[[name]] <- added[[name]]
  attr(frame, "names") <- headers # R makes repeated names unique as it adds a column
  attr(frame, "fabtables") <- result$metadata
  frame
}

# `[` drops a column's label, and even its class if that has no method loaded.
subset_rows <- function(frame, rows) {
  selected <- frame[rows, , drop = FALSE]
  classes <- oldClass(selected)
  selected <- unclass(selected)
  for (index in seq_along(selected)) {
    before <- attributes(.subset2(frame, index))
    excluded <- c(names(attributes(selected[[index]])), "names", "dim", "tsp")
    dropped <- setdiff(names(before), excluded)
    if (is.null(before$tsp)) attributes(selected[[index]])[dropped] <- before[dropped]
  }
  oldClass(selected) <- classes
  selected
}

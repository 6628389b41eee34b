# Serialize arguments for Python's .rds reader.

# Version 2 writes every vector out in full, whichever package made it.
as_rds <- function(object) serialize(object, NULL, version = 2)

# A data frame, a matrix or an array.
is_tabular <- function(value) length(dim(value)) > 1

as_option <- function(value, keyword) {
  if (inherits(value, "formula")) {
    raise_error("Name the columns of ", keyword, " as text: \"", all.vars(value)[1], "\".")
  }
  if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
  is_plain_list <- is.list(value) && !is.object(value)
  if (!is.null(value) && (!is.atomic(value) && !is_plain_list || is_tabular(value))) {
    raise_error(keyword, " must be a data frame, text or numbers; got a ", class(value)[1], ".")
  }
  # Elsewhere a vector's names are left over, as from quantile or sapply.
  keys <- if (is.list(value) || keyword %in% c("where", "totals", "hyperpriors")) names(value)
  if (!is.null(keys)) check_names(value, paste("part of", keyword))

  if (is.list(value)) {
    value <- lapply(value, as_option, paste("A part of", keyword))
  } else if (inherits(value, c("factor", "Date", "POSIXct", "integer64"))) {
    if (inherits(value, "integer64")) loadNamespace("bit64")
    value <- as.character(value)
  } else if (is.character(value) && length(value) && all(grepl("^~/", value, useBytes = TRUE))) {
    value <- path.expand(value)
  }
  attributes(value) <- NULL
  names(value) <- keys
  value
}

check_names <- function(items, item_label) {
  keys <- names(items)
  if (!all(nzchar(keys))) raise_error("Each ", item_label, " needs its name, as in name = value.")
  if (anyDuplicated(keys)) {
    raise_error(keys[anyDuplicated(keys)], " is given twice. Use c() for several values.")
  }
}

as_table <- function(value, keyword, first) {
  if (keyword == "shapes" && inherits(value, "sf")) return(list(geojson = as_geojson(value)))
  metadata <- attr(value, "fabtables", exact = TRUE)
  text <- character()
  if (is.data.frame(value)) {
    value <- simplify_frame(value)
    # Python reads a factor some thirty times as fast as text, and makes text of it again.
    is_text <- vapply(value, function(cells) is.character(cells) && is.null(attributes(cells)), NA)
    for (index in which(is_text)) value[[index]] <- factor(value[[index]], unique(value[[index]]))
    text <- names(value)[is_text]
  }
  is_main <- keyword == first && keyword != "draws"
  list(
    rds = as_rds(value),
    name = if (is_main) "the data frame" else paste0("`", keyword, "`"),
    text = as_rds(text),
    metadata = if (is.character(metadata)) metadata else ""
  )
}

# Row names are sent only if they are text: integer ones are a by-product of sorting.
simplify_frame <- function(frame) {
  rows <- .row_names_info(frame, 0L)
  if (!is.character(rows)) rows <- .set_row_names(nrow(frame))
  structure(lapply(unclass(frame), simplify_column), class = "data.frame", row.names = rows)
}

# Keep only the attributes needed to parse the values. Geometries and other objects become NA.
simplify_column <- function(cells) {
  if (is.data.frame(cells)) return(simplify_frame(cells))
  if (inherits(cells, "POSIXlt")) cells <- as.POSIXct(cells)
  if (is.list(cells)) {
    holds_values <- all(vapply(cells, function(cell) is.null(cell) || is.vector(cell), NA))
    is_plain <- holds_values && all(class(cells) %in% c("list", "AsIs")) && !is_tabular(cells)
    if (!is_plain || any(vapply(cells, is.list, NA))) return(rep(NA, NROW(cells)))
  }
  if (is.raw(cells) || is.complex(cells)) return(format(cells))
  kept_attributes <- c("class", "levels", "labels", "na_values", "na_range", "tzone", "units")
  if (is_tabular(cells)) kept_attributes <- c("dim", "dimnames", kept_attributes)
  attributes(cells) <- attributes(cells)[intersect(kept_attributes, names(attributes(cells)))]
  cells
}

as_geojson <- function(shapes) {
  loadNamespace("sf")
  if (!is.na(sf::st_crs(shapes))) shapes <- sf::st_transform(shapes, 4326)
  # Any column may hold the names or the codes. GDAL would garble those of some classes.
  columns <- Filter(function(cells) is.atomic(cells) && !is_tabular(cells), as.list(shapes))
  columns <- lapply(columns, function(cells) {
    if (inherits(cells, "haven_labelled")) cells <- haven::as_factor(cells)
    if (is.object(cells)) as.character(cells) else cells
  })
  geometries <- sf::st_geometry(shapes)
  file <- tempfile(fileext = ".geojson")
  on.exit(unlink(file))
  shapes <- sf::st_set_geometry(list2DF(columns, length(geometries)), geometries)
  sf::st_write(shapes, file, quiet = TRUE)
  readBin(file, "raw", file.size(file))
}

# Locate Python, and call fabtables/_api/from_r.py in it.

# Evaluated at install time, in the directory r/ of a clone.
source_directory <-
  if (file.exists("../pyproject.toml")) normalizePath("..", "/") else "path/to/fabtables"

call_python <- function(name, arguments) {
  check_names(arguments, "option")
  main <- arguments[[1]]
  if (!is_tabular(main) && !is.character(main)) {
    raise_error(names(arguments)[1], " must be a table or a path; got a ", class(main)[1], ".")
  }
  arguments <- Filter(Negate(is.null), arguments)
  is_table <- vapply(arguments, is_tabular, NA)
  options <- Map(as_option, arguments[!is_table], names(arguments)[!is_table])
  first <- names(arguments)[1]
  tables <- Map(as_table, arguments[is_table], names(arguments)[is_table], first)
  encoding <- if (l10n_info()[["Latin-1"]]) "cp1252" else "utf-8"

  response <- import_bridge()$call(name, as_rds(options), tables, encoding)
  for (entry in response[["messages"]]) {
    if (entry$is_warning) raise_warning(entry$text) else message(entry$text)
  }
  if (!is.null(response[["error"]])) raise_error(response[["error"]], code = response[["code"]])
  response[["value"]]
}

import_bridge <- function() {
  suggest_python()
  python <- tryCatch(reticulate::py_config()$python, error = function(error) {
    raise_error(
      "R could not start Python: ", trimws(conditionMessage(error)), "\n",
      "Install Python 3.14 or later if you have none, and ", format_virtualenv_hint()
    )
  })
  tryCatch(reticulate::import("fabtables._api.from_r"), error = function(error) {
    reason <- regmatches(conditionMessage(error), regexpr("[^\n]*", conditionMessage(error)))
    hint <- "To make one that has it, "
    if (reticulate::py_module_available("pip")) { # reticulate's temporary environment has none
      hint <- paste0(
        "Run this in a shell, and restart R:\n  ", format_pip_command(python), "\n",
        "Or, to leave that Python as it is, "
      )
    }
    raise_error(
      "The Python that R is using lacks fabtables 0.4 or its extra 'formats' (", reason, "). ",
      hint, format_virtualenv_hint()
    )
  })
}

# reticulate prefers a temporary environment of its own to the Python on PATH.
# So suggest the first that has fabtables. Any choice that the user has made still comes first.
suggest_python <- function() {
  if (reticulate::py_available() || nzchar(Sys.getenv("RETICULATE_PYTHON"))) return()
  # Python would find the directory fabtables/ of a clone; -P prevents that.
  check <- c("-P", "-c", shQuote("import fabtables"))
  candidates <- c(Sys.which(c("python3", "python")), get_virtualenv_python())
  for (python in Filter(file.exists, candidates)) {
    if (system2(python, check, stdout = FALSE, stderr = FALSE) == 0) {
      return(reticulate::use_python(python, required = FALSE))
    }
  }
}

get_virtualenv_python <- function() {
  scripts <- if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python"
  path.expand(file.path("~/.virtualenvs/fabtables", scripts))
}

format_virtualenv_hint <- function() {
  python <- get_virtualenv_python()
  virtualenv_directory <- dirname(dirname(python))
  paste0(
    "run this in a shell:\n",
    "  python3 -m venv ", shQuote(virtualenv_directory), " && ", format_pip_command(python), "\n",
    "Then restart R, and begin with:\n  Sys.setenv(RETICULATE_PYTHON = ", deparse(python), ")"
  )
}

format_pip_command <- function(python) {
  paste(shQuote(python), "-m pip install", shQuote(paste0(source_directory, "[formats]")))
}

raise_error <- function(..., code = NULL) {
  stop(errorCondition(paste0(...), code = code, class = "fabtables_error"))
}

raise_warning <- function(...) warning(warningCondition(paste0(...), class = "fabtables_warning"))

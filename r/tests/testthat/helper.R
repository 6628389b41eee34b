suppress_messages <- suppressMessages
suppress_conditions <- function(code) suppressWarnings(suppressMessages(code))

counts <- data.frame(
  area = c("Ash", "Birch", "Cedar", "Elm", "Fir", "Oak", "Pine", "Yew"),
  year = rep(c(2020, 2021), 4),
  n = c(120L, 80L, 200L, 45L, 150L, 310L, 64L, 97L),
  y = c(14L, 6L, 25L, 9L, 15L, 71L, 5L, 13L)
)

# With a given prior, a row's interval depends on no other row.
annotate_with_prior <- function(frame, ...) {
  suppress_messages(fab_annotate(frame, method = "clopper-pearson", mu = -2, tau = 1, compare = TRUE, ...))
}

# Each row has the limits for its own counts.
expect_exact_limits <- function(result) {
  limits <- mapply(\(y, n) binom.test(y, n)$conf.int, as.numeric(result$y), as.numeric(result$n))
  expect_equal(rbind(result$classical_lower, result$classical_upper), limits)
  reference <- annotate_with_prior(counts)
  expect_identical(result$fab_upper, reference$fab_upper[match(as.numeric(result$n), reference$n)])
}

render_report <- function(frame, ...) {
  path <- suppress_messages(fab_report(frame, tempfile(fileext = ".html"), ...))
  paste(readLines(path, encoding = "UTF-8", warn = FALSE), collapse = "\n")
}

result <- suppress_messages(fab_annotate(counts, level = 0.8, per = 1000))

test_that("the defaults test each area against the overall proportion", {
  intervals <- suppress_messages(fab_annotate(counts))
  overall <- sum(counts$y) / sum(counts$n)
  expect_equal(intervals$fab_benchmark, rep(overall, 8))
  expect_identical(intervals$fab_versus[counts$area == "Oak"], "higher")
  includes_overall <- intervals$fab_lower <= overall & overall <= intervals$fab_upper
  expect_identical(intervals$fab_versus == "similar", includes_overall)
  expect_false("fab_versus" %in% names(suppress_messages(fab_annotate(counts, benchmark = "none"))))
})

test_that("metadata survives operations that change no value", {
  saved <- tempfile()
  saveRDS(result, saved)
  changed <- list(
    result[-1, ],
    result[order(result$y), ], readRDS(saved), transform(result, more = 1), cbind(result, more = 1),
    merge(data.frame(area = counts$area, more = 1), result), subset(result, select = -year),
    data.table::setorder(data.table::as.data.table(result), y), tibble::as_tibble(result)
  )
  for (frame in changed) {
    expect_no_warning(page <- render_report(frame))
    expect_match(page, "80% ")
  }
})

test_that("stale metadata is ignored", {
  edited <- result
  edited$y[1] <- 20L # far enough that the row's limits cannot belong to it
  expect_warning(page <- render_report(edited, per = 1000), "no longer fits")
  expect_no_match(page, "80% ")
  expect_warning(page <- render_report(transform(edited, more = 1), per = 1000), "no longer fits")
  expect_no_match(page, "80% ")
  widened <- transform(result, fab_upper = fab_upper + 1)
  expect_warning(page <- render_report(widened, per = 1000), "lost its metadata")
  expect_no_match(page, "80% ")
})

test_that("lost metadata is not restored if two cached results match", {
  frame <- transform(counts, y = y + 1L, cases = y + 1L)
  annotate_with_prior(frame, y = "cases")
  expect_warning(render_report(transform(annotate_with_prior(frame), more = 1)), "lost its metadata")
})

test_that("each set of intervals has its own metadata", {
  both <- suppress_messages(fab_annotate(result, level = 0.9, suffix = "_90"))
  expect_match(render_report(both), "80% ")
  expect_match(render_report(both, suffix = "_90"), "90% ")
})

test_that("errors, warnings and messages are R conditions", {
  error <- expect_error(annotate_with_prior(counts, n = "asked"), class = "fabtables_error")
  expect_match(conditionMessage(error), "^the data frame has no column 'asked'")
  expect_error(fab_annotate(counts, levle = 0.9), "no option levle. Did you mean level")
  expect_error(fab_annotate(counts, "recommended"), "needs its name")
  expect_error(fab_report(result), "path is required")
  expect_error(fab_annotate(as.matrix(counts)), "must be a data frame")
  expect_error(fab_summarize(1:9 / 10), "draws must be a table or a path")
  expect_error(fab_survey(counts, domain = ~area), "as text: \"area\"")
  expect_error(fab_survey(counts, y = "y"), "domain", class = "fabtables_error")
  expect_message(fab_annotate(counts), "8 rows")
  people <- data.frame(area = "a", y = c(0, 1, NA))
  warnings <- capture_warnings(suppress_messages(fab_survey(people, domain = "area", y = "y")))
  expect_match(warnings, "1 of 3 respondents have no y", all = FALSE)
})

test_that("the name of a scalar option is ignored", {
  expect_identical(annotate_with_prior(counts, level = c(select_areas = 0.9)), annotate_with_prior(counts, level = 0.9))
})

test_that("a named list or vector reaches Python as a dict", {
  for (keyword in c("where", "totals")) {
    for (value in list(list(nowhere = "All"), c(nowhere = "All"))) {
      arguments <- c(list(counts), stats::setNames(list(value), keyword))
      expect_error(do.call(annotate_with_prior, arguments), "'nowhere'", class = "fabtables_error")
    }
  }
})

test_that("a second table may be a data frame", {
  cells <- data.frame(area = c("a", "a", "b", "b"), age = c("0-64", "65+"), y = c(1, 9, 3, 6))
  cells$n <- c(1000, 100, 1000, 400)
  standard <- data.table::data.table(age = c("0-64", "65+"), people = c(3, 1))
  rates <- suppress_conditions(fab_standardize(cells, domain = "area", standard = standard))
  expect_equal(rates$estimate, c(0.75 * 0.001 + 0.25 * 0.09, 0.75 * 0.003 + 0.25 * 0.015))
})

test_that("a fit has its areas and draws, and can be reported", {
  cells <- data.frame(area = factor(counts$area[rep(1:4, each = 2)]), sex = c("f", "m"), counts[3:4])
  fit <- suppress_conditions(fab_fit(
    cells, transform(cells[1:2], people = 500),
    domain = "area", y = "y", n = "n", population_count = "people", fixed = "sex",
    engine = "laplace", chains = 2, draws = 500
  ))
  expect_identical(fit$domains$area, unique(cells$area))
  expect_equal(fit$domains$n, c(200, 245, 460, 161))
  expect_equal(mean(fit$draws[["theta[2]"]]), fit$domains$posterior_mean[2])
  expect_output(print(fit), "1000 \\$draws")
  expect_match(render_report(fit), "Birch")
})

test_that("draws are matched to their areas", {
  draws <- outer(seq(0.9, 1.1, length.out = 40), counts$y / counts$n)
  means <- \(draws, domains) suppress_conditions(fab_summarize(draws, domains = domains))$posterior_mean
  expect_equal(means(draws, counts), colMeans(draws))

  sorted <- counts[order(counts$y), ]
  as_rstanarm <- structure(draws[, order(counts$y)], dimnames = list(NULL, row.names(sorted)))
  expect_equal(means(as_rstanarm, sorted), sorted$y / sorted$n)

  colnames(draws) <- counts$area
  expect_equal(means(draws, sorted), sorted$y / sorted$n)

  colnames(draws) <- paste0("theta[", 1:8, "]")
  for (convert in c(posterior::as_draws_matrix, posterior::as_draws_array, posterior::as_draws_rvars)) {
    expect_equal(means(convert(draws), counts), counts$y / counts$n)
  }
})

test_that("a contrast and a trend agree with R's own, and have reports", {
  years <- data.frame(
    area = rep(counts$area, 3), year = rep(2021:2023, each = 8), people = 5e4,
    y = c(0, 310, 420, 280, 365, 298, 402, 333, 9, 300, 380, 290, 350, 310, 395, 320, 8, 280, 350, 305, 330, 290, 380, 315)
  )
  change <- suppress_conditions(fab_contrast(years, across = "year", baseline = 2021, exposure = "people", compare = TRUE))
  expect_equal(change$fab_upper[1], Inf)
  expect_equal(c(change$classical_lower[2], change$classical_upper[2]), c(poisson.test(c(300, 310))$conf.int))
  trends <- suppress_conditions(fab_trend(years, period = "year", exposure = "people"))
  by_glm <- glm(y ~ year, poisson, years[years$area == counts$area[3], ])
  expect_equal(trends$estimate[3], exp(coef(by_glm)[["year"]]), tolerance = 1e-6)
  expect_match(render_report(trends), "Each trend is the factor")
})

test_that("a result that has been filtered still has a report", {
  renamed <- data.frame(area = counts$area, seen = counts$y, due = counts$n / 10)
  result <- suppress_conditions(fab_annotate(renamed, y = "seen", expected = "due"))
  expect_match(suppressWarnings(render_report(result[-1, ])), "covers 7 areas")
})

test_that("a difftime keeps its unit", {
  stays <- data.frame(area = counts$area, y = counts$y, time = as.difftime(counts$n, units = "weeks"))
  expect_warning(suppressMessages(fab_annotate(stays, exposure = "time")), "weeks")
})

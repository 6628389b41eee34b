suppressPackageStartupMessages(library(survey))
data(api, envir = environment())
add_outcome <- function(rows) transform(rows, met = as.numeric(sch.wide == "Yes"))

strata <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = add_outcome(apistrat))
clusters <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = add_outcome(apiclus1))
stages <- svydesign(~ dnum + snum, weights = ~pw, data = add_outcome(apiclus2))
stages_fpc <- svydesign(~ dnum + snum, fpc = ~ fpc1 + fpc2, data = add_outcome(apiclus2))
nested <- svydesign(~dnum, strata = ~stype, weights = ~pw, nest = TRUE, data = add_outcome(apistrat))
types <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))
jackknife <- as.svrepdesign(clusters, mse = TRUE)

expect_as_svyby <- function(design, ..., reference = design) {
  actual <- suppress_conditions(fab_survey(design, domain = "comp.imp", y = "met", ...))
  expected <- suppress_conditions(svyby(~met, ~comp.imp, reference, svymean))
  expect_identical(as.character(actual$comp.imp), as.character(expected$comp.imp))
  expect_equal(actual$estimate, expected$met, tolerance = 1e-10)
  expect_equal(actual$se, unname(SE(expected)), tolerance = 1e-10)
}

with_options <- function(code, ...) {
  old <- options(...)
  on.exit(options(old))
  code
}

test_that("a design and its subsets have svyby's standard errors", {
  set.seed(1)
  bootstrap <- as.svrepdesign(nested, type = "subbootstrap", replicates = 20, mse = TRUE)
  calibrated <- postStratify(jackknife, ~stype, types)
  for (design in list(strata, clusters, stages, nested, jackknife, bootstrap, calibrated)) {
    expect_as_svyby(design)
    expect_as_svyby(subset(design, api00 < 620))
  }
})

test_that("where narrows a subset, in each of its forms", {
  low <- subset(nested, api00 < 620)
  for (where in list(list(stype = c("E", "M")), "stype!=H")) {
    expect_as_svyby(low, where = where, reference = subset(low, stype != "H"))
  }
  expect_as_svyby(low, where = c(stype = "H"), reference = subset(low, stype == "H"))
  expect_as_svyby(nested[apistrat$api00 < 620, , drop = FALSE], reference = low)
})

test_that("a subset keeps its value labels, beside a matrix column", {
  design <- update(nested, answer = haven::labelled(1 - met, c(Yes = 0, No = 1)))
  low <- subset(update(design, curve = poly(api99, 2)), api00 < 620)
  actual <- suppress_conditions(fab_survey(low, domain = "stype", y = "answer", missing = 9))
  expect_equal(actual$estimate, svyby(~met, ~stype, low, svymean)$met)
})

test_that("a design gives the intervals that its columns give", {
  by_type <- \(rows, ...) suppress_conditions(fab_survey(rows, domain = "cname", y = "met", ...))
  expect_equal(
    c(by_type(strata)),
    c(by_type(add_outcome(apistrat), strata = "stype", weight = "pw", fpc = "fpc"))
  )
})

test_that("the survey package's options are applied or rejected", {
  rows <- transform(add_outcome(apiclus1), part = dnum == 716)
  lone <- svydesign(~dnum, strata = ~part, weights = ~pw, data = rows)
  for (rule in c("adjust", "certainty", "remove")) {
    with_options(expect_as_svyby(lone), survey.lonely.psu = rule)
  }
  with_options(expect_error(expect_as_svyby(lone), "lone PSUs"), survey.lonely.psu = "average")
  with_options(
    expect_error(expect_as_svyby(nested), "lone PSUs"),
    survey.lonely.psu = "adjust", survey.adjust.domain.lonely = TRUE
  )
  with_options(expect_as_svyby(stages_fpc), survey.ultimate.cluster = TRUE)
})

test_that("a design with an unsupported variance estimator is rejected", {
  rows <- transform(add_outcome(apiclus1), p = 1 / pw)
  unsupported_designs <- list(
    "several stages" = stages_fpc,
    "post-stratified" = postStratify(clusters, ~stype, types),
    "calibrated" = calibrate(clusters, ~stype, c(6194, 755, 1018)),
    "raked" = rake(clusters, list(~stype), list(types)),
    "pps" = svydesign(~1, fpc = ~p, data = rows, pps = "brewer"),
    "pps variance" = svydesign(~1, fpc = ~p, data = rows, pps = HR()),
    "two phases" = twophase(list(~1, ~1), subset = ~ I(api00 > 600), data = rows),
    "mse = TRUE" = as.svrepdesign(clusters),
    "unequal scales" = as.svrepdesign(strata, mse = TRUE)
  )
  for (reason in names(unsupported_designs)) {
    expect_error(fab_survey(unsupported_designs[[reason]], domain = "stype", y = "met"), reason)
  }
  expect_error(fab_survey(strata, domain = "stype", y = "met", weight = "pw"), "omit weight")
})

test_that("degrees of freedom and self-representing rows are never ignored", {
  run_survey <- \(design) suppress_conditions(fab_survey(design, domain = "comp.imp", y = "met"))
  fewer <- jackknife
  fewer$degf <- 5
  expect_error(run_survey(fewer), "states 5 degrees of freedom", class = "fabtables_error")
  certain <- jackknife
  certain$selfrep <- seq_len(nrow(certain$variables)) <= 20
  expect_error(run_survey(certain), "selfrep", class = "fabtables_error")
})

# Convert a survey package design to columns. It is rejected unless svyby's errors can be matched.

expand_design <- function(arguments) {
  design <- arguments[["rows"]]
  design_keywords <- c(
    "weight", "strata", "psu", "fpc", "replicates", "replicate_type", "replicate_scale"
  )
  for (keyword in intersect(design_keywords, names(Filter(Negate(is.null), arguments)))) {
    raise_error("The design already specifies the sampling: omit ", keyword, ".")
  }
  if (inherits(design, c("twophase", "twophase2"))) reject_design("has two phases")
  if (inherits(design, "pps") || isTRUE(design$pps)) reject_design("has a pps variance")
  if (!inherits(design, c("survey.design2", "svyrep.design")) || !is.data.frame(design$variables)) {
    reject_design(paste("is a", class(design)[1]), "Make it by svydesign, from one data frame.")
  }
  loadNamespace("survey")
  parts <- if (inherits(design, "svyrep.design")) {
    extract_replicate_design(design)
  } else {
    extract_stratified_design(design)
  }

  rows <- simplify_frame(design$variables)
  columns <- parts$columns
  outside <- columns$.weight == 0
  if (any(outside)) {
    rows <- subset_rows(rows, match(seq_along(outside), seq_len(nrow(rows))))
    columns$.subset <- ifelse(outside, "outside the subset", "inside the subset")
    where <- arguments[["where"]]
    arguments$where <- if (is.null(names(where))) {
      c(where, ".subset=inside the subset")
    } else {
      c(as.list(where), .subset = "inside the subset")
    }
  }
  for (name in intersect(names(columns), names(rows))) {
    raise_error("The design's column ", name, " has a name that fab_survey needs. Rename it.")
  }
  numbers <- .set_row_names(length(outside))
  arguments$rows <- structure(c(rows, columns), class = "data.frame", row.names = numbers)
  arguments[c("weight", names(parts$options))] <- c(".weight", parts$options)
  arguments
}

extract_stratified_design <- function(design) {
  if (!is.null(design$postStrata)) {
    reject_design(
      "is calibrated, raked or post-stratified",
      "Call as.svrepdesign(design, type = \"bootstrap\", mse = TRUE) first, and calibrate that."
    )
  }
  sampled <- design$fpc$sampsize
  fractions <- if (is.null(design$fpc$popsize)) 0 * sampled else sampled / design$fpc$popsize
  later_stages_count <- any(fractions[, 1] > 0 & fractions[, -1, drop = FALSE] < 1)
  if (later_stages_count && !isTRUE(getOption("survey.ultimate.cluster") == 1)) {
    reject_design(
      "has an fpc at several stages",
      "Give svydesign the weights and no fpc, which errs on the wide side."
    )
  }

  # Text labels, so that no code in the `missing` option can match them.
  stratum <- paste("stratum", match(design$strata[[1]], unique(design$strata[[1]])))
  psu <- paste("PSU", match(design$cluster[[1]], unique(design$cluster[[1]])))
  sampled <- sampled[, 1]
  sampling_fraction <- adjust_lonely_psus(fractions[, 1], sampled)

  # A subset has dropped rows. Each PSU that it emptied still counts, and is given a blank row.
  stratum_starts <- which(!duplicated(stratum))
  remaining_psu_counts <- table(stratum[!duplicated(paste(stratum, psu))])[stratum[stratum_starts]]
  emptied <- rep(stratum_starts, sampled[stratum_starts] - remaining_psu_counts)
  columns <- list(
    .weight = c(1 / unname(design$prob), numeric(length(emptied))),
    .stratum = c(stratum, stratum[emptied]),
    .psu = c(psu, sprintf("emptied PSU %d", seq_along(emptied))),
    .fpc = c(sampling_fraction, sampling_fraction[emptied])
  )
  options <- list(strata = ".stratum", psu = ".psu", fpc = ".fpc")
  if (!anyDuplicated(paste(stratum, psu))) columns$.psu <- options$psu <- NULL # no clusters
  if (all(sampling_fraction == 0)) columns$.fpc <- options$fpc <- NULL
  list(columns = columns, options = options)
}

# Python treats a lonely PSU as "adjust" does, and warns. A fraction of 1 gives it no variance.
adjust_lonely_psus <- function(sampling_fraction, sampled) {
  rule <- getOption("survey.lonely.psu")
  in_domains <- isTRUE(getOption("survey.adjust.domain.lonely"))
  if (in_domains && rule %in% c("adjust", "average")) {
    reject_design("adjusts each domain's lone PSUs", "Set survey.adjust.domain.lonely to FALSE.")
  }
  if (rule == "average" && any(sampled == 1 & sampling_fraction < 1)) {
    reject_design("averages its lone PSUs", "Set options(survey.lonely.psu = \"adjust\").")
  }
  unname(replace(sampling_fraction, sampled == 1 & rule %in% c("certainty", "remove"), 1))
}

extract_replicate_design <- function(design) {
  if (!isTRUE(design$mse)) {
    reject_design(
      "has variances about its replicates' mean, and not about the estimate",
      "Make it with mse = TRUE, or set design$mse <- TRUE."
    )
  }
  weights <- as.matrix(stats::weights(design, "analysis"))
  scales <- design$scale * rep_len(design$rscales, ncol(weights))
  used <- which(scales > 0)
  if (diff(range(scales[used])) > 1e-9 * max(scales)) {
    reject_design(
      "has replicates of unequal scales",
      "Give the design that it was made from, or replicates of another type, such as bootstrap."
    )
  }
  check_degrees_of_freedom(design, weights)
  full <- as.numeric(unlist(design$pweights))
  if (any(design$selfrep & rowSums(abs(weights - full) > 1e-9 * full) > 0)) {
    reject_design(
      "has self-representing rows (selfrep) whose replicate weights vary",
      "Give those rows their full weight in every replicate, or set design$selfrep <- NULL."
    )
  }
  replicates <- lapply(used, function(index) unname(weights[, index]))
  names(replicates) <- paste0(".replicate", used)
  list(
    columns = c(list(.weight = full), replicates),
    options = list(replicates = names(replicates), replicate_scale = max(scales))
  )
}

# Python takes the degrees of freedom from the rank of the weights. Calibration raises that rank,
# and leaves the design's degf unchanged.
check_degrees_of_freedom <- function(design, weights) {
  design_df <- design$degf
  if (is.null(design_df)) return()
  weights_df <- qr(weights, tol = 1e-5)$rank - 1
  is_calibrated <- any(grepl("calibrate|rake|postStratify", deparse(design$call[[1]])))
  is_user_specified <- isTRUE(attr(design_df, "set-by-user")) ||
    (design_df < weights_df && !is_calibrated)
  if (is_user_specified && design_df != weights_df) {
    reject_design(
      paste(
        "states", design_df, "degrees of freedom (degf), where its replicate weights have",
        weights_df
      ),
      "Make it without degf, if the weights' own are right."
    )
  }
}

reject_design <- function(reason, hint = NULL) {
  raise_error(
    "The design ", reason, ", so fab_survey cannot give its standard errors. ",
    if (!is.null(hint)) paste(hint, "Or give") else "Give",
    " the estimates and errors of svyby to fab_annotate(estimate = , se = )."
  )
}

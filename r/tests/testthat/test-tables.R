build_mixed_type_frame <- function() {
  frame <- counts
  frame$kind <- factor(c("b", "a", NA, "a", "b", "a", "b", "a"), c("b", "a", "unused"))
  frame$day <- as.Date("2020-02-28") + c(0:6, NA)
  frame$time <- as.POSIXct("2020-01-01 12:00", tz = "Asia/Tokyo") + c(NA, 1:7)
  frame$flag <- c(NA, TRUE, FALSE, NA, TRUE, TRUE, FALSE, TRUE)
  frame$text <- c("NA", NA, "", iconv("Z\u00fcrich", "UTF-8", "latin1"), "\u6771", "a", "a", "b")
  frame$real <- structure(c(NA, NaN, Inf, 0.1 + 0.2, 1:4), label = "A variable's label")
  frame$whole <- c(NA, 1:7)
  frame$tract <- bit64::as.integer64("36061000101") + c(0:6, NA)
  frame$id <- bit64::as.integer64("9007199254740993") + c(0:6, NA)
  frame$answer <- haven::labelled(c(1, 2, 9, 1, 2, 1, 2, NA), c(Yes = 1, No = 2, Refused = 9))
  frame$models <- c(list(lm(y ~ n, counts), sum, globalenv(), NULL), as.list(1:4))
  frame[["r\u00e9gion"]] <- "\u00cele"
  frame
}

add_square_geometries <- function(frame) {
  square <- \(x) sf::st_polygon(list(cbind(x + c(0, 1, 1, 0, 0), c(50, 50, 51, 51, 50))))
  sf::st_sf(frame, outline = sf::st_sfc(lapply(seq_len(nrow(frame)), square), crs = 4326))
}

converters <- list(
  data.frame = identity, tibble = tibble::as_tibble, data.table = data.table::as.data.table,
  sf = add_square_geometries, grouped = \(frame) dplyr::group_by(frame, year)
)
for (kind in names(converters)) {
  test_that(paste("a", kind, "keeps its class and columns"), {
    frame <- converters[[kind]](build_mixed_type_frame())
    result <- suppressWarnings(annotate_with_prior(frame))
    expect_identical(class(result), class(frame))
    expect_true(identical(c(result)[seq_along(frame)], c(frame)))
    expect_identical(names(frame), names(converters[[kind]](build_mixed_type_frame())))
    expect_exact_limits(result)

    filtered <- suppressWarnings(annotate_with_prior(frame, where = list(year = 2021, kind = "a")))
    expect_identical(class(filtered), class(frame))
    expect_identical(filtered$area, c("Birch", "Elm", "Oak", "Yew"))
    expect_identical(filtered$id, frame$id[c(2, 4, 6, 8)])
    expect_identical(attr(filtered$real, "label"), "A variable's label")
    expect_exact_limits(filtered)
  })
}

test_that("where finds a value of each class", {
  frame <- build_mixed_type_frame()
  select_areas <- function(where) annotate_with_prior(frame, where = where)$area
  expect_identical(select_areas(list(tract = frame$tract[3])), "Cedar")
  expect_identical(select_areas(list(day = as.Date("2020-02-29"))), "Birch")
  expect_identical(select_areas(list(flag = FALSE)), c("Cedar", "Pine"))
  expect_identical(select_areas(list(flag = NA)), c("Ash", "Elm"))
  expect_identical(select_areas(list(kind = frame$kind[1])), c("Ash", "Fir", "Pine"))
  expect_identical(select_areas(list(answer = "Refused")), "Cedar")
  expect_identical(select_areas(c(text = "Z\u00fcrich")), "Elm")
  expect_identical(select_areas(list(area = c("Yew", "Ash"))), c("Ash", "Yew"))
  expect_identical(select_areas(c("year!=2020", "area!=Elm")), c("Birch", "Oak", "Yew"))
  expect_error(select_areas(list(area = "Ash", area = "Yew")), "area is given twice")
})

test_that("row names, repeated names and matrix columns stay", {
  frame <- cbind(counts[-1], note = "a", note = "b")[8:1, ]
  row.names(frame) <- rev(counts$area)
  frame$both <- cbind(a = 1:8, b = 8:1)
  frame$inner <- data.frame(p = 1:8, q = letters[1:8])
  names(frame)[4:5] <- "note"
  result <- annotate_with_prior(frame, where = "year=2020")
  expect_identical(c(result)[1:7], c(frame[c(2, 4, 6, 8), ]))
  expect_identical(row.names(result), c("Pine", "Fir", "Cedar", "Ash"))
  expect_exact_limits(result)
  expect_match(render_report(result), "Cedar")
})

test_that("a data.table shares nothing with its result, which takes := at once", {
  frame <- data.table::as.data.table(counts, key = "area")
  data.table::setindex(frame, y)
  for (where in list(NULL, "year=2021")) {
    result <- annotate_with_prior(frame, where = where)
    expect_identical(data.table::key(result), "area")
    expect_identical(result[y == 71L]$area, "Oak")
    expect_silent(result[, extra := 1])
    result[1, n := 0L]
    expect_identical(c(frame), c(counts))
    expect_null(attr(frame, "fabtables"))
  }
})

test_that("a grouped tibble keeps true groups, which are not taken for by", {
  grouped <- dplyr::group_by(counts, year)
  expect_warning(result <- annotate_with_prior(grouped, where = "area!=Ash"), "groups are not used")
  expect_identical(dplyr::summarise(result, n = sum(n))$n, c(414L, 532L))
})

test_that("a missing count gets no interval, and text is read as a file's is", {
  frame <- transform(counts, y = replace(y, 2, NA), n = bit64::as.integer64(n))
  expect_identical(which(is.na(annotate_with_prior(frame)$fab_lower)), 2L)
  expect_exact_limits(annotate_with_prior(frame)[-2, ])
  frame <- transform(counts, y = replace(as.character(y), 3, "-9"))
  expect_match(annotate_with_prior(frame, missing = -9)$fab_note[3], "missing")
})

test_that("areas keep their classes, and answers their meaning", {
  people <- data.frame(
    tract = bit64::as.integer64("36061000101") + rep(0:1, each = 5),
    day = as.Date("2021-03-01"),
    kind = ordered("high", c("low", "high")),
    town = iconv("Z\u00fcrich", "UTF-8", "latin1"),
    yes = c(TRUE, FALSE, FALSE, FALSE, NA, TRUE, TRUE, TRUE, FALSE, NA)
  )
  people$coded <- haven::labelled(as.numeric(people$yes), c(No = 1, Yes = 0))
  people$spss <- haven::labelled_spss(replace(2 - people$yes, c(5, 10), 9), na_values = 9)
  by_tract <- \(...) suppress_conditions(fab_survey(people, domain = names(people)[1:4], ...))
  expect_identical(c(by_tract(y = "yes"))[1:4], c(people[c(1, 6), 1:4]))
  expect_equal(by_tract(y = "yes")$estimate, c(0.25, 0.75))
  expect_equal(by_tract(y = "coded")$estimate, c(0.75, 0.25))
  expect_equal(by_tract(y = "spss", success = 1)$estimate, c(0.25, 0.75))
})

test_that("a file input returns a data frame", {
  path <- tempfile(fileext = ".csv")
  write.csv(cbind(code = sprintf("%05d", 1:8), counts), path, row.names = FALSE)
  result <- annotate_with_prior(path)
  expect_identical(result$code[1], "00001")
  expect_exact_limits(result)
})

test_that("an sf table can be the map", {
  shapes <- sf::st_transform(add_square_geometries(build_mixed_type_frame()), 3857)
  result <- suppress_messages(fab_annotate(shapes))
  expect_no_match(render_report(result), 'id="map')
  expect_match(render_report(result, shapes = shapes), 'id="map')
  expect_match(suppress_conditions(render_report(result, shapes = shapes, key = "id")), 'id="map')
})

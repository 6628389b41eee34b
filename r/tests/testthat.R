library(testthat)
library(fabtables)

test_check("fabtables")

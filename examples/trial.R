# A rehearsal from R, with httr and jsonlite. Needs a running service, and its admin key in GBAR_KEY.
library(httr)

url <- Sys.getenv("GBAR_URL", "http://127.0.0.1:8000")

gbar <- function(key, path, body = NULL) {
  # digits = NA, or jsonlite rounds every number to four decimals.
  json <- if (!is.null(body)) jsonlite::toJSON(body, auto_unbox = TRUE, digits = NA)
  reply <- VERB(if (is.null(body)) "GET" else "POST", paste0(url, path),
                add_headers(Authorization = paste("Bearer", key)), body = json, timeout(60))
  text <- content(reply, "text", encoding = "UTF-8")
  if (http_error(reply)) stop(jsonlite::fromJSON(text)$detail, call. = FALSE)
  if (http_type(reply) == "text/csv") text else jsonlite::fromJSON(text)
}

keys <- gbar(Sys.getenv("GBAR_KEY"), "/trials", list(
  id = basename(tempfile("r-")),
  arms = c("placebo", "licorice"),
  covariates = list(list(name = "age", type = "number")),
  outcome = list(type = "continuous"),
  design = list(balance = list(method = "lean")),
  refuse_similar_ids = TRUE,
  test = TRUE,
  seed = 1
))$keys

set.seed(1)
for (unit in sprintf("%03d", 1:100)) {
  patient <- list(unit_id = unit, covariates = list(age = sample(18:90, 1)))
  arm <- gbar(keys$enroller, "/enroll", patient)$arm
  pain <- if (arm == "placebo") rnorm(1, 5, 2) else rnorm(1, 3, 0.7)
  gbar(keys$enroller, "/outcome", list(unit_id = unit, value = pain))
}

# Ids are text: without colClasses, R would read 007 as 7.
units <- read.csv(text = gbar(keys$statistician, "/export"), colClasses = c(unit_id = "character"))
print(table(units$arm))
result <- gbar(keys$statistician, "/estimate")
with(result, cat(sprintf("Effect %.2f, 95%% interval %.2f to %.2f\n", estimate, ci_low, ci_high)))

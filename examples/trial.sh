#!/bin/sh
# A rehearsal with curl. Needs a running service, and its admin key in GBAR_KEY.
set -eu
url=${GBAR_URL:-http://127.0.0.1:8000}

call() { # KEY PATH [curl's options]
  key=$1 path=$2
  shift 2
  reply=$(curl -sS --fail-with-body -H "Authorization: Bearer $key" "$url$path" "$@") ||
    { printf '%s\n' "$reply" >&2; return 1; }
  printf '%s\n' "$reply"
}

created=$(call "${GBAR_KEY:?set it to the admin key}" /trials -d '{
  "id": "curl-'"$(date +%s)-$$"'",
  "test": true,
  "refuse_similar_ids": true,
  "arms": ["placebo", "licorice"],
  "covariates": [{"name": "age", "type": "number"}],
  "outcome": {"type": "continuous"},
  "design": {"balance": {"method": "lean"}}
}')
enroller=$(echo "$created" | sed 's/.*"enroller":"\([^"]*\)".*/\1/')
statistician=$(echo "$created" | sed 's/.*"statistician":"\([^"]*\)".*/\1/')

for unit in $(seq 40); do
  call "$enroller" /enroll -d '{"unit_id": "P'"$unit"'", "covariates": {"age": '$((30 + unit))'}}'
  call "$enroller" /outcome -d '{"unit_id": "P'"$unit"'", "value": '$((unit * 5 % 7))'}'
done

call "$statistician" /estimate

"""Sending files to a trial."""

from tests.support.trials import bearer, ok, refused


def upload(trial, kind, content, role="enroller", **options):
    headers = bearer(trial.key(role))
    return trial.http.post(f"/import/{kind}", content=content, params=options, headers=headers)


def counts(response):
    report = ok(response, 200)
    return {name: n for name in ("new", "corrected", "unchanged", "skipped") if (n := report[name])}


def faults(response):
    """Each bad row's problems, joined."""
    refused(response, 422)
    found = {}
    for problem in response.json()["problems"]:
        found[problem["row"]] = f"{found.get(problem['row'], '')}{problem['detail']}\n"
    return found


def head(trial):
    """Moves with every write to the trial."""
    return ok(trial.get("/audit/head", "admin"))["hash"]


def patients(count, start=0):
    rows = (f"{n:03},{20 + n * 7 % 60},{['no', 'yes', ''][n % 3]}\n" for n in range(start, count))
    return "unit_id,age,smoker\n" + "".join(rows)

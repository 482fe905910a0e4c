"""docs/deployment.md states what the code does."""

import re

from gbar.api import bodies
from gbar.protocol import plan, trial, variables
from gbar.server import limits, process
from gbar.settings import Settings
from gbar.trials import service
from tests.support.docs import ROOT
from tests.support.trials import ADMIN_KEY, bearer

PAGE = (ROOT / "docs/deployment.md").read_text("utf-8")


def test_each_setting_is_listed_with_its_default():
    for name, field in Settings.model_fields.items():
        (default,) = re.findall(rf"^\| `GBAR_{name.upper()}` \| (.*?) \|", PAGE, re.MULTILINE)
        if field.default and isinstance(field.default, int | str):
            assert default in (
                f"`{field.default}`",
                isinstance(field.default, int) and f"{field.default:,}",
            )


def test_the_stated_limits_are_the_real_ones():
    for limit in (
        f"{bodies.MAX_BODY_BYTES // 1024} KiB, {bodies.MAX_DEPTH} levels deep",
        f"{bodies.MAX_PAUSE_SECONDS:g} s",
        f"{process.MAX_HEAD_BYTES // 1024} KiB, checked between reads",
        f"{trial.MAX_COVARIATES} over all stages",
        f"{variables.MAX_LEVELS} for a covariate, {trial.MAX_LEVELS_IN_ALL} in all",
        f"{trial.MAX_STAGES}, {trial.MAX_SITES:,}, {plan.MAX_LOOKS}",
        f"{limits.MAX_IN_FLIGHT:,}",
        f"{service.MAX_CACHED_TRIALS}, with {service.MAX_CACHED_UNITS:,} units in all",
    ):
        assert f"| {limit} |" in PAGE


def test_each_listed_metric_is_served(http):
    served = http.get("/metrics", headers=bearer(ADMIN_KEY)).text
    listed = re.findall(r"^\| `(gbar_\w+)`", PAGE, re.MULTILINE)
    assert listed and all(f"# TYPE {name} " in served for name in listed)

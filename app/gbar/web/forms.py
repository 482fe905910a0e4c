"""A unit's ID, its checklist and a stage's covariates, as a form sends them."""

from collections.abc import Mapping
from typing import NamedTuple

from gbar.errors import Conflict, InvalidInput
from gbar.protocol import Protocol, Stage
from gbar.protocol.values import LARGEST_NUMBER, is_blank
from gbar.trials.conduct.twins import likely_twins, warnings_of
from gbar.trials.service import Change


class LikelyTwin(Conflict):
    """A form asks about one whatever the protocol says, since a person is there to answer."""


def ask_about_twins(
    change: Change, unit_id: str, distinct: bool, own_row: int | None = None
) -> None:
    twins = likely_twins(change.state, change.caller, unit_id)
    if not distinct and (warnings := warnings_of([t for t in twins if t.row != own_row])):
        raise LikelyTwin(f"Nothing was saved. {' '.join(warnings)}")


class Step(NamedTuple):
    number: int
    stage: Stage


def step_in(form: Mapping[str, str], protocol: Protocol) -> Step:
    stage = protocol.stage(form.get("stage", "1"))
    return Step(1 + [one is stage for one in protocol.stages].index(True), stage)


def answers_in(form: Mapping[str, str], protocol: Protocol) -> dict[str, bool]:
    """To those of the checklist's items that have one."""
    typed = {one.name: form.get(f"eligibility.{one.name}") for one in protocol.eligibility}
    return {name: answer == "yes" for name, answer in typed.items() if answer in ("yes", "no")}


def covariates_in(form: Mapping[str, str], stage: Stage) -> dict[str, str]:
    return {c.name: form.get(f"covariates.{c.name}", "") for c in stage.covariates}


def covariate_errors(form: Mapping[str, str], stage: Stage) -> dict[str, str]:
    """What is wrong with each field, so that all can be mended at once."""
    errors = {}
    for covariate, value in zip(stage.covariates, covariates_in(form, stage).values(), strict=True):
        field = f"covariates.{covariate.name}"
        try:
            if not is_blank(value):
                covariate.check(value)
            elif covariate.required:
                errors[field] = "This is required."
        except InvalidInput as error:
            errors[field] = field_message(field, error)
    return errors


def field_message(field: str, error: Exception | str) -> str:
    """A refusal as it reads beside its field, where the field need not be named."""
    message = str(error).removeprefix(f"{field}: ").removesuffix(".")
    message = message.removesuffix(f", at most {LARGEST_NUMBER:g} in size")  # no one types that
    return f"{message[0].upper()}{message[1:]}."

"""A connected trial whose arms open and close."""

from collections import Counter

from gbar.trials.record.verification import verify_trial
from tests.support.trials import ok
from tests.trials.platforms import ARMS, change_arms

BLOCKS = {"kind": "fixed", "balance": {"method": "blocks", "block_sizes": [3]}}


def admit(study, names):
    study.deliver(*(study.admit(str(name), age=20 + name) for name in names))
    return [study.written(str(name)) for name in names]


def test_a_choice_field_follows_the_arms_and_nobody_is_enrolled_while_one_lacks_a_choice(new_study):
    study = new_study(arms=ARMS, design=BLOCKS)
    study.redcap.add_field("allocation", "randomization", "1, Placebo | 2, Low | 3, High")
    ok(study.connect())
    assert Counter(admit(study, range(6))) == dict.fromkeys("123", 2)

    ok(change_arms(study, open="higher"))
    assert admit(study, range(6, 10)) == [""] * 4 and len(study.units()) == 6
    assert "'allocation' has no code for 'higher'. Add a choice" in study.health()["error"]
    study.redcap.fields["allocation"]["select_choices_or_calculations"] += " | 4, Higher"
    study.reconcile()
    assert sorted(study.written(str(name)) for name in range(6, 10)) == list("1234")

    ok(change_arms(study, close="low"))
    assert sorted(admit(study, range(10, 13))) == list("134")
    codes = dict(zip([*ARMS, "higher"], "1234", strict=True))
    assert all(study.written(name) == codes[study.arm(name)] for name in study.units())
    assert study.reasons() == {}
    assert verify_trial(study.http.app.state.service.database, study.id).problem is None


def test_a_text_field_takes_a_new_arm_with_the_same_mapping(new_study):
    study = new_study(arms=ARMS, design=BLOCKS)
    ok(study.connect())
    ok(change_arms(study, open="higher"))
    assert sorted(admit(study, range(4))) == sorted([*ARMS, "higher"])


def test_a_blinded_site_sees_no_sign_of_a_closure(new_study):
    study = new_study(arms=ARMS, design=BLOCKS, disclosure="blinded")
    ok(study.connect())
    admit(study, range(2))
    before = study.health("enroller")["last_reconciled_at"]
    ok(change_arms(study, close="low"))
    written = admit(study, range(2, 5))
    assert before and study.health("enroller")["last_reconciled_at"] == before
    assert written == [study.units()[str(n)]["assignments"][0]["code"] for n in range(2, 5)]

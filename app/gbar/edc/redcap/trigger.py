"""REDCap's Data Entry Trigger: a notice that a record was saved. It is stored, and no more."""

import hmac
from collections.abc import Mapping

from sqlalchemy import case, select, update

from gbar.edc.redcap.wakeup import wakeup
from gbar.errors import Conflict, Forbidden, shown
from gbar.protocol import Label, Value, parse
from gbar.storage.redcap import connections, records
from gbar.trials.access.authentication import secret_hash
from gbar.trials.service import Service


class _Notice(Value):
    project_id: Label
    record: Label


def receive(service: Service, trial_id: str, secret: str, form: Mapping[str, str]) -> None:
    """Only the project and the record's id are read. The notice's addresses are never called."""
    this = connections.c.trial_id == trial_id
    with service.database.reading() as connection:
        stored = connection.execute(
            select(connections.c.trigger_hash, connections.c.layout).where(this)
        ).first()
    if stored is None or not hmac.compare_digest(stored.trigger_hash, secret_hash(secret)):
        raise Forbidden("The trigger's address is not known. `gbar redcap connect` gives one.")
    if not form:
        return  # a test of the address
    notice = parse(_Notice, {name: form[name] for name in _Notice.model_fields if name in form})
    # A copy of a project keeps the trigger's address.
    if notice.project_id != stored.layout["project_id"]:
        raise Conflict(f"project_id: got {shown(notice.project_id)}; that project is not connected")

    now, waiting = service.now(), records.c.notices
    store = (
        service.database.insert(records)
        .values(trial_id=trial_id, record=notice.record, due_at=now, notices=1)
        .on_conflict_do_update(
            index_elements=[records.c.trial_id, records.c.record],
            set_={
                "notices": waiting + 1,
                "due_at": case((waiting > 0, records.c.due_at), else_=now),
            },
        )
    )
    with service.database.writing() as connection:
        if connection.execute(update(connections).where(this).values(last_trigger_at=now)).rowcount:
            connection.execute(store)
    wakeup(service).set()

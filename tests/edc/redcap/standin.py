"""A stand-in for one REDCap project, on loopback. It follows the API's documented behaviour."""

import csv
import io
import json
import re
import secrets
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

METADATA_COLUMNS = (
    *("field_name", "form_name", "section_header", "field_type", "field_label"),
    *("select_choices_or_calculations", "field_note"),
    *("text_validation_type_or_show_slider_number", "text_validation_min", "text_validation_max"),
    *("identifier", "branching_logic", "required_field", "custom_alignment", "question_number"),
    *("matrix_group_name", "matrix_ranking", "field_annotation"),
)
VALIDATION = "text_validation_type_or_show_slider_number"
EVENT, GROUP = "redcap_event_name", "redcap_data_access_group"


class Refusal(Exception):
    def __init__(self, status, message):
        self.status, self.message = status, message


class Redcap:
    """`events` lists each event's forms, and makes the project longitudinal.

    `intercept` may answer a call in REDCap's place, with (status, body) or (status, body, headers).
    """

    def __init__(self, dictionary, events=None, groups=(), missing_codes=(), repeating=()):
        with open(dictionary, encoding="utf-8-sig", newline="") as file:
            rows = [dict(zip(METADATA_COLUMNS, row, strict=True)) for row in csv.reader(file)]
        self.fields = {row["field_name"]: row for row in rows[1:]}
        self.id_field = next(iter(self.fields))
        self.events, self.groups, self.repeating = events, groups, repeating
        self.missing_codes = missing_codes
        self.project_id, self.token = 1 + secrets.randbelow(10**9), secrets.token_hex(16).upper()
        self.records = {}  # id -> (event, repeating form, instance) -> column -> value
        self.group_of, self.locked, self.denied = {}, set(), set()
        self.deidentified, self.intercept = False, None
        self.calls, self.imported = [], []
        self._lock, self._server, self._port = threading.RLock(), None, 0

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.redcap, self._port = self, self._server.server_port
        self.url = f"http://127.0.0.1:{self._port}/api/"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def add_field(self, name, form, choices="", **metadata):
        self.fields[name] = dict.fromkeys(METADATA_COLUMNS, "") | {
            "field_name": name,
            "form_name": form,
            "field_type": "radio" if choices else "text",
            "select_choices_or_calculations": choices,
            **metadata,
        }

    def rename(self, old, new):
        self.records[new], self.group_of[new] = self.records.pop(old), self.group_of.pop(old)

    def save(self, record, form, event="", status=2, group=None, instance="", **values):
        """A user saves a form. Returns the notice that the trigger would post."""
        repeated = form if (event, form) in self.repeating else ""
        with self._lock:
            row = self.records.setdefault(record, {}).setdefault((event, repeated, instance), {})
            row |= {name: str(value) for name, value in values.items()}
            row[f"{form}_complete"] = str(status)
            self.group_of[record] = group or self.group_of.get(record, "")
        notice = {
            "redcap_url": self.url.removesuffix("api/"),
            "project_url": f"{self.url.removesuffix('api/')}index.php?pid={self.project_id}",
            "project_id": str(self.project_id),
            "username": "nurse",
            "record": record,
            "instrument": form,
            f"{form}_complete": str(status),
            EVENT: event,
            GROUP: self.group_of[record],
            "redcap_repeat_instrument": repeated,
            "redcap_repeat_instance": str(instance),
        }
        return {name: value for name, value in notice.items() if value}

    def value(self, record, column, event=""):
        with self._lock:
            return self.records.get(record, {}).get((event, "", ""), {}).get(column, "")

    def answer(self, form):
        self.calls.append(form)
        if self.intercept and (reply := self.intercept(form)):
            return reply
        try:
            with self._lock:
                return 200, _formatted(self._content(form), form.get("format", "xml"))
        except Refusal as refusal:
            wording = {
                "json": json.dumps({"error": refusal.message}),
                "csv": f"ERROR: {refusal.message}",
                "xml": f"<?xml version='1.0'?><hash><error>{refusal.message}</error></hash>",
            }
            return refusal.status, wording[form.get("returnFormat", form.get("format", "xml"))]

    def _content(self, form):
        content = "import" if "data" in form else form.get("content")
        if form.get("token") != self.token:
            raise Refusal(403, "You do not have permissions to use the API")
        if content in self.denied:
            raise Refusal(403, f"Your privileges do not cover {content}")
        match content:
            case "import":
                return self._import(form)
            case "record":
                return self._export(form)
            case "metadata":
                return list(self.fields.values())
            case "project":
                return {
                    "project_id": self.project_id,
                    "project_title": "Throat pain",
                    "is_longitudinal": int(bool(self.events)),
                    "has_repeating_instruments_or_events": int(bool(self.repeating)),
                    "missing_data_codes": " | ".join(f"{c}, Code {c}" for c in self.missing_codes),
                }
            case "formEventMapping" if self.events:
                return [
                    {"arm_num": int(event[-1]), "unique_event_name": event, "form": name}
                    for event, forms in self.events.items()
                    for name in forms
                ]
            case "repeatingFormsEvents" if self.repeating:
                return [{"event_name": event, "form_name": name} for event, name in self.repeating]
            case "dag":
                return [
                    {"data_access_group_name": group.title(), "unique_group_name": group}
                    for group in self.groups
                ]
        raise Refusal(400, 'The value of the parameter "content" is not valid for this project')

    def _choices(self, name):
        field = self.fields[name]
        if field["field_type"] not in ("radio", "dropdown", "checkbox"):
            return []
        return [c.split(",")[0].strip() for c in field["select_choices_or_calculations"].split("|")]

    def _columns(self):
        """(column, field, form) for all that can be exported."""
        for name, field in self.fields.items():
            if field["field_type"] == "checkbox":
                for code in (*self._choices(name), *self.missing_codes):
                    yield f"{name}___{code.lower().replace('-', '_')}", name, field["form_name"]
            else:
                yield name, name, field["form_name"]
        for form in dict.fromkeys(field["form_name"] for field in self.fields.values()):
            yield f"{form}_complete", f"{form}_complete", form

    def _is_hidden(self, name):
        field = self.fields.get(name)
        if not self.deidentified or field is None or name == self.id_field:
            return False
        return field["identifier"] or (field["field_type"] == "text" and not field[VALIDATION])

    def _export(self, form):
        fields, names, events = (_listed(form, key) for key in ("fields", "records", "events"))
        if unknown := set(fields) - {field for _, field, _ in self._columns()}:
            raise Refusal(400, f'These values in the parameter "fields" are not valid: {unknown}')
        columns = [
            (column, field, owner)
            for column, field, owner in self._columns()
            if (field in fields or not fields) and not self._is_hidden(field)
        ]
        rows = []
        for name, record in self.records.items():
            for (event, repeated, instance), values in record.items():
                if (names and name not in names) or (events and event not in events):
                    continue
                row = {self.id_field: name} | ({EVENT: event} if self.events else {})
                if self.repeating:
                    row |= {
                        "redcap_repeat_instrument": repeated,
                        "redcap_repeat_instance": instance,
                    }
                if self.groups and form.get("exportDataAccessGroups", "").lower() == "true":
                    row[GROUP] = self.group_of.get(name, "")
                for column, field, owner in columns:
                    is_here = not self.events or owner in self.events[event]
                    is_here &= repeated == (owner if (event, owner) in self.repeating else "")
                    is_zeroed = column != field or field not in self.fields
                    value = values.get(column, "0" if is_zeroed else "") if is_here else ""
                    is_number = self.fields.get(field, {}).get(VALIDATION, "").startswith("number")
                    if is_number and form.get("decimalCharacter"):
                        value = re.sub("[.,]", form["decimalCharacter"], value)
                    row.setdefault(column, value)
                rows.append(row)
        return rows

    def _import(self, form):
        rows = json.loads(form["data"])
        if not isinstance(rows, list):
            return {"count": 0}
        owners = {column: owner for column, _, owner in self._columns()}
        changes = []
        for row in rows:
            name, event = row[self.id_field], row.get(EVENT, "")
            if bool(self.events) != (event in (self.events or ())) or (event and not self.events):
                raise Refusal(400, "The event name is missing or not valid")
            for column, value in row.items():
                if column in (self.id_field, EVENT):
                    continue
                codes = self._choices(column) if column in self.fields else []
                repeats = {(event, owners.get(column)), (event, "")} & set(self.repeating)
                for cause, applies in {
                    "The field is not in the project": column not in owners,
                    "The form is not at this event": self.events
                    and owners.get(column) not in self.events[event],
                    "The value is not a valid category": value and codes and value not in codes,
                    "The form repeats, and the row has no instance": repeats,
                    "The form is locked": name in self.locked,
                }.items():
                    if applies:
                        raise Refusal(400, f'"{name}","{column}","{value}","{cause}"')
                if value or form.get("overwriteBehavior") == "overwrite":
                    changes.append((name, event, column, value))
        for name, event, column, value in changes:
            self.records.setdefault(name, {}).setdefault((event, "", ""), {})[column] = value
        self.imported += changes
        names = list(dict.fromkeys(row[self.id_field] for row in rows))
        return names if form.get("returnContent") == "ids" else {"count": len(names)}


def _listed(form, name):
    return [value for key, value in form.items() if key.startswith(f"{name}[")]


def _formatted(content, kind):
    if kind == "json":
        return json.dumps(content)
    rows = content if isinstance(content, list) else [content]
    if kind == "xml":
        items = ("".join(f"<{k}><![CDATA[{v}]]></{k}>" for k, v in row.items()) for row in rows)
        return f"<records>{''.join(f'<item>{item}</item>' for item in items)}</records>"
    text = io.StringIO()
    csv.writer(text).writerows([*rows[:1], *(row.values() for row in rows)])
    return text.getvalue()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        reply = 200, "<html>Log in</html>"
        if self.path == "/api/":
            reply = self.server.redcap.answer(dict(parse_qsl(body, keep_blank_values=True)))
        status, text, headers = (*reply, {})[:3]
        self.send_response(status)
        for name, value in {"Content-Length": len(text.encode()), **headers}.items():
            self.send_header(name, str(value))
        with suppress(ConnectionError):  # the caller may have been killed
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *_):
        pass

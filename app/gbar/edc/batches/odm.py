"""A CDISC ODM 1.3 file's clinical data, as one row for each subject."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from gbar.edc.meaning import (
    STATUS_SUFFIX,
    Variable,
    field_of,
    has_decimal_comma,
    is_calculated,
    parse_choices,
)
from gbar.errors import InvalidInput, TooLarge, shown
from gbar.spelling import folded

MAX_ELEMENTS = 300_000
MAX_DEPTH = 32

_NAMESPACE = "http://www.cdisc.org/ns/odm/v1.3"
_IN = f"{{{_NAMESPACE}}}"
# In any Unicode encoding, once its NUL bytes are gone.
_XML_START = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*<([?!]|(\w+:)?ODM\b)")
_REDCAP = "{https://projectredcap.org}"
_UNIT_ID, _SUBJECT_KEY, _SITE = "unit_id", "SubjectKey", "site"
REMOVED = ("removed", "auto-removed", "deleted", "invalid")  # OpenClinica's statuses


def is_xml(data: bytes) -> bool:
    return _XML_START.match(data[:1000].replace(b"\0", b"")) is not None


@dataclass
class Subject:
    key: str
    forms: list[dict[str, str]] = field(default_factory=list)
    """Values by item OID, for each time that a form was filled in."""
    has_event: bool = False
    is_removed: bool = False


class Study:
    """Subjects in file order. The items `unit_id` and `site` are each subject's id and site."""

    def __init__(
        self, data: bytes, event: str | None, sites: Sequence[str], needs_site: bool
    ) -> None:
        self._root = _parse(data)
        self._forms: dict[str, dict[str, None]] = defaultdict(dict)  # items in order, by form OID
        self._site_of_study = self._studies_as_sites(sites, needs_site)
        subjects: dict[str | int, Subject] = {}
        for study in self._all("ClinicalData"):
            for element in study.iterfind(f"{_IN}SubjectData"):
                key = element.get("SubjectKey", "").strip()
                subject = subjects.setdefault(key or len(subjects), Subject(key))
                self._read_subject(subject, element, study.get("StudyOID", ""), event)
        self.subjects = list(subjects.values())
        if not self.subjects:
            raise InvalidInput("The ODM file has no SubjectData. Export it with its clinical data.")

    def _read_subject(
        self, subject: Subject, element: Element, study: str, event: str | None
    ) -> None:
        # OpenClinica's SubjectKey is internal, and the staff know a subject by another id.
        label = _extension(element, "StudySubjectID").strip()
        subject.forms.append({_UNIT_ID: label or subject.key, _SUBJECT_KEY: subject.key})
        subject.is_removed |= _is_removed(element)
        sites = [site.get("LocationOID", "") for site in element.iterfind(f"{_IN}SiteRef")]
        if not sites and study in self._site_of_study:
            sites = [study]
        subject.forms += [{_SITE: site} for site in sites]
        for part in [element] if event is None else _visits(element, event):
            subject.has_event = True
            self._read_items(subject, part, "")

    def _read_items(self, subject: Subject, part: Element, form: str) -> None:
        if part.tag.startswith(f"{_IN}ItemData"):  # ItemDataFloat and its kin too
            item = part.get("ItemOID", "")
            if item in subject.forms[-1]:  # the next row of a repeating group
                subject.forms.append({})
            value = None if part.get("IsNull") else part.get("Value", part.text)
            subject.forms[-1][item] = (value or "").strip()
            self._forms[form][item] = None
            return
        if part.tag == f"{_IN}FormData":
            form = part.get("FormOID", "")
            subject.forms.append({})
        for child in part:
            if not _is_removed(child):
                self._read_items(subject, child, form)

    def _studies_as_sites(self, sites: Sequence[str], needed: bool) -> dict[str, str]:
        """OpenClinica gives each site a ClinicalData of its own. These are their names, by OID."""
        known = {folded(site): site for site in sites}
        studies = {study.get("OID"): study for study in self._all("Study")}
        named = {}
        for oid in (study.get("StudyOID", "") for study in self._all("ClinicalData")):
            variables = studies.get(oid, Element("none")).iterfind(f"{_IN}GlobalVariables/*")
            titles = [v.text or "" for v in variables if v.tag.endswith("Name")]
            # A site's title is its study's and its own, as in "Knee - Leeds".
            names = [oid, *titles, *(title.partition(" - ")[2] for title in titles)]
            names += [title.rpartition(" - ")[2] for title in titles]
            names += [oid.removeprefix("S_"), oid.removeprefix("S_").replace("_", " ")]
            named[oid] = next((known[n] for n in map(folded, names) if n in known), "")
        # One study that is none of the sites may be the whole trial.
        are_sites = needed or (sites and len(named) > 1) or any(named.values())
        return {oid: name or oid for oid, name in named.items()} if are_sites else {}

    @cached_property
    def events(self) -> list[str]:
        visits = self._all("ClinicalData", "SubjectData", "StudyEventData")
        return list(dict.fromkeys(name for visit in visits for name in _event_names(visit)))

    @cached_property
    def items(self) -> list[str]:
        used = (item for subject in self.subjects for form in subject.forms for item in form)
        return list(dict.fromkeys((*used, *self._definitions)))

    @property
    def missing_codes(self) -> list[str]:
        declared = self._root.iterfind(f"{_IN}Study/{_IN}GlobalVariables/{_REDCAP}MissingDataCodes")
        return [code for codes in declared for code in parse_choices(codes.text or "")]

    def variable(self, item: str) -> Variable:
        definition = self._definitions.get(item, Element("none"))
        kind, annotation, validation = (
            definition.get(_REDCAP + name, "")
            for name in ("FieldType", "FieldAnnotation", "TextValidationType")
        )
        return Variable(
            column=item,
            field=field_of(item) if kind in ("checkbox", "") else item,
            form=self._status_of(item).removesuffix(STATUS_SUFFIX),
            decimal_comma=has_decimal_comma(validation),
            calculated=is_calculated(kind, annotation),
        )

    def _status_of(self, item: str) -> str:
        """The item in which REDCap keeps the status of this one's form, if the file has it."""
        for form, items in self._forms.items():
            if item in items:
                own = form.removeprefix("Form.") + STATUS_SUFFIX
                statuses = [name for name in items if name.endswith(STATUS_SUFFIX)]
                return own if own in self.items else "".join(statuses[-1:])
        return ""

    def find(self, name: str) -> str | None:
        """The item with this OID or, failing that, with this Name."""
        wanted = folded(name)
        found = [item for item in self.items if folded(item) == wanted] or [
            item
            for item, definition in self._definitions.items()
            if folded(definition.get("Name", "")) == wanted
        ]
        if len(found) > 1:
            raise InvalidInput(
                f"The items {shown(found[0])} and {shown(found[1])} are both named {shown(name)}. "
                "Give the OID of one as the column."
            )
        return found[0] if found else None

    def labels(self, item: str) -> dict[str, str]:
        """What an item's codes, or the sites' OIDs, stand for."""
        if item == _SITE and item not in self._definitions:
            places = self._all("AdminData", "Location")
            return {p.get("OID", ""): p.get("Name", "") for p in places} | self._site_of_study
        references = self._definitions.get(item, Element("none")).iterfind(f"{_IN}CodeListRef")
        wanted = {reference.get("CodeListOID") for reference in references}
        return {
            entry.get("CodedValue", ""): entry.findtext(f"{_IN}Decode/{_IN}TranslatedText", "")
            for codes in self._all("Study", "MetaDataVersion", "CodeList")
            if codes.get("OID") in wanted
            for entry in codes.iterfind(f"{_IN}CodeListItem")
        }

    @cached_property
    def _definitions(self) -> dict[str, Element]:
        return {d.get("OID", ""): d for d in self._all("Study", "MetaDataVersion", "ItemDef")}

    def _all(self, *path: str) -> Iterator[Element]:
        return self._root.iterfind("/".join(_IN + name for name in path))


def _extension(element: Element, name: str) -> str:
    """A vendor's attribute. Its namespace changes from one version to the next."""
    return next((value for key, value in element.items() if key.endswith(f"}}{name}")), "")


def _is_removed(element: Element) -> bool:
    return _extension(element, "Status").casefold() in REMOVED


def _event_names(visit: Element) -> list[str]:
    unique = visit.get(f"{_REDCAP}UniqueEventName")
    return [visit.get("StudyEventOID", ""), *filter(None, [unique])]


def _visits(subject: Element, event: str) -> list[Element]:
    visits = (visit for visit in subject.iterfind(f"{_IN}StudyEventData") if not _is_removed(visit))
    return [visit for visit in visits if folded(event) in map(folded, _event_names(visit))]


class _BoundedBuilder(TreeBuilder):
    elements = depth = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Any:
        self.elements += 1
        self.depth += 1
        if self.elements > MAX_ELEMENTS:
            raise TooLarge(f"The file has more than {MAX_ELEMENTS:,} XML elements. Split it.")
        if self.depth > MAX_DEPTH:
            raise InvalidInput(f"The file's XML is nested more than {MAX_DEPTH} levels deep.")
        if attributes.get("TransactionType") == "Remove":
            raise InvalidInput(
                "The ODM file removes data (TransactionType), which an import never does. "
                "Export a snapshot."
            )
        return super().start(tag, attributes)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag)


def _parse(data: bytes) -> Element:
    parser = DefusedXMLParser(target=_BoundedBuilder(), forbid_dtd=True)
    try:
        parser.feed(data)
        root = parser.close()
    except DefusedXmlException:
        raise InvalidInput(
            "The file has a DOCTYPE or XML entities, which are refused. ODM needs neither."
        ) from None
    except InvalidInput:
        raise
    except (ParseError, ValueError, LookupError) as error:  # the last two for odd encodings
        raise InvalidInput(f"The file's XML cannot be read: {shown(str(error), 200)}.") from None
    if root.tag != f"{_IN}ODM":
        raise InvalidInput(
            f"The file is XML, but not CDISC ODM 1.3: its root is {shown(root.tag, 200)}; "
            f"allowed: ODM in the namespace {_NAMESPACE}"
        )
    return root

"""A browser without a screen: it keeps cookies, and reads pages with the standard parser."""

from html.parser import HTMLParser

from fastapi.testclient import TestClient


class Page(HTMLParser):
    def __init__(self, response):
        super().__init__()
        self.response, self.status, self.html = response, response.status_code, response.text
        self.elements, self._pieces, self._hidden, self._typed = [], [], False, None
        self.feed(self.html)
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self._pieces.append(" ")
        self._hidden = tag == "style"
        self._typed = self.elements[-1][1] if tag == "textarea" else None

    def handle_endtag(self, tag):
        self._typed = None

    def handle_data(self, data):
        if self._typed is not None:
            self._typed["value"] = data
        if not self._hidden:
            self._pieces.append(data)

    def attributes(self, tag, name):
        return [found[name] for kind, found in self.elements if kind == tag and name in found]

    def field(self, name):
        inputs = (found for kind, found in self.elements if kind == "input")
        return next((found.get("value") for found in inputs if found["name"] == name), None)

    def form(self, **having):
        """What a browser would send from the first form with these fields, if nothing was typed."""
        forms, select = [], None
        for tag, found in self.elements:
            if tag == "form":
                forms.append({})
            elif tag == "select":
                select = None if "disabled" in found else found["name"]
            elif tag in ("input", "textarea") and "disabled" not in found:
                if found.get("type") not in ("checkbox", "radio") or "checked" in found:
                    forms[-1][found["name"]] = found.get("value", "")
            elif tag == "option" and select and (select not in forms[-1] or "selected" in found):
                forms[-1][select] = found["value"]
        return next(form for form in forms if having.items() <= form.items())


class Visitor:
    def __init__(self, app, key=None, root="", **options):
        self.client, self.token = TestClient(app, **options), None
        self.root, self.dashboard = root, f"{root}/dashboard"
        self.open(f"{root}/")
        if key is not None:
            self.home = self.sign_in(key)
            assert self.home.status == 200, self.home.text

    def sign_in(self, key, **fields):
        return self.send(f"{self.root}/", key=key, **fields)

    def open(self, address):
        return self.read(self.client.get(address))

    def send(self, address, /, **fields):
        return self.read(self.client.post(address, data={"token": self.token, **fields}))

    def get(self, path, /, **query):
        return self.read(self.client.get(self.dashboard + path, params=query or None))

    def post(self, path, /, **fields):
        return self.send(self.dashboard + path, **fields)

    def crawl(self, start="/dashboard"):
        """Every page that links lead to from `start`, with at most three of each kind."""
        pages, waiting = {}, [start]
        while waiting:
            address = waiting.pop(0)
            alike = [seen for seen in pages if seen.split("?")[0] == address.split("?")[0]]
            # An admin's list of trials leads to those of other tests.
            is_here = address.startswith(self.dashboard) and address != f"{self.dashboard}/trials"
            if is_here and address not in pages and len(alike) < 3:
                pages[address] = self.open(address)
                links = pages[address].attributes("a", "href")
                waiting += [link for link in links if link != self.dashboard]
        return pages

    def read(self, response):
        page = Page(response)
        self.token = page.field("token") or self.token
        return page

"""Read a report as a browser would."""

import base64
import html
import re
from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source = source
        self.tags = set()
        self.addresses = []
        self.anchors = set()
        self.text = ""
        self.feed(source)
        self.headings = re.findall("<h2>(.*)</h2>", source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        self.anchors.update(value for name, value in attributes if name == "id")

    def handle_data(self, data):
        self.text += data

    def section(self, heading):
        return Page(self.source.split(f"<h2>{heading}</h2>")[1].split("</section>")[0]).text

    @property
    def first_screen(self):
        return Page(self.source.split("</style>")[1].split("<section")[0]).text

    @property
    def verdicts(self):
        found = re.findall(r'<span class="badge [^"]*">([a-z ]*)</span>\s*<a [^>]*>([^<]*)</a>', self.source)
        return {name: status for status, name in found}

    @property
    def figure_text(self):
        drawings = [base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]*)', self.source)]
        return html.unescape(" ".join(re.findall(r"<text[^>]*>([^<]*)</text>", "".join(drawings))))

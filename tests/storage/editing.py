"""Edits a saved file, and watches what loading it does."""

import contextlib
import json
import sys
import zipfile

EVENTS = []
_watching = []


def _record(event, arguments):
    if _watching:
        EVENTS.append((event, arguments))


# A hook cannot be removed, so it is switched on only while a file is loaded.
sys.addaudithook(_record)


@contextlib.contextmanager
def watched():
    """Collect the interpreter's audit events: compiling, running code, opening files and more."""
    EVENTS.clear()
    _watching.append(True)
    try:
        yield EVENTS
    finally:
        _watching.clear()


def edit(path, change):
    """Pass each member of an archive through ``change(name, content)``."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(name, content))


def rewrite(path, old, new):
    """Replace text in the manifest."""

    def change(name, content):
        assert name != "manifest.json" or old.encode() in content
        return content.replace(old.encode(), new.encode()) if name == "manifest.json" else content

    edit(path, change)


def replace_string(path, old, new):
    """Replace a whole string of the manifest, such as the formula."""
    rewrite(path, json.dumps(old), json.dumps(new))

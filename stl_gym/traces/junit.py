"""A batch of verdicts as JUnit XML, which CI servers show as tests."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from xml.etree import ElementTree

from stl_gym.support.atomic_files import atomic_writer
from stl_gym.traces.batch import Row, Share

FORMAT_VERSION = 1
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_junit(path: str | os.PathLike[str], rows: Sequence[Row]) -> None:
    """Each formula is a suite, and each log a case in it."""
    root = ElementTree.Element("testsuites", {"name": "stl-gym check", **_counts(rows)})
    for name in dict.fromkeys(row.name for row in rows):
        own = [row for row in rows if row.name == name]
        suite = _add(root, "testsuite", name=name, **_counts(own))
        _add(_add(suite, "properties"), "property", name="version", value=str(FORMAT_VERSION))
        for row in own:
            case = _add(suite, "testcase", classname=name, name=row.file, time=f"{row.seconds:.3f}")
            if row.verdict is None:
                _add(case, "error", str(row.error), message=str(row.error))
                continue
            facts = "formula", "robustness", "timing", "open_obligations"
            lines = [f"{key}: {row.verdict[key]}" for key in facts] + row.verdict["notes"]
            if not row.holds:
                _add(case, "failure", row.verdict["cause"], message=row.verdict["cause"])
            _add(case, "system-out", "\n".join(lines))
    ElementTree.indent(root)
    with atomic_writer(path) as file:
        ElementTree.ElementTree(root).write(file, "utf-8", xml_declaration=True)


def _counts(rows: Sequence[Row]) -> dict[str, str]:
    _, failed, errors = Share.of(row.holds for row in rows)
    seconds = f"{sum(row.seconds for row in rows):.3f}"
    return {
        "tests": str(len(rows)),
        "failures": str(failed),
        "errors": str(errors),
        "time": seconds,
    }


def _add(
    parent: ElementTree.Element, tag: str, text: str = "", /, **attributes: str
) -> ElementTree.Element:
    plain = {key: _NOT_IN_XML.sub("\ufffd", value) for key, value in attributes.items()}
    element = ElementTree.SubElement(parent, tag, plain)
    element.text = _NOT_IN_XML.sub("\ufffd", text) or None
    return element

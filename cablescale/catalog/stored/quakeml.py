"""Events as QuakeML 1.2."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

from cablescale.catalog.table import COLUMNS, FORMAT, plain_records

_NAMESPACES = {
    "xmlns:q": "http://quakeml.org/xmlns/quakeml/1.2",
    "xmlns": "http://quakeml.org/xmlns/bed/1.2",
    "xmlns:cablescale": f"urn:cablescale:catalog:{FORMAT}",
}
_PREFIX = "smi:local/cablescale"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def to_quakeml_bytes(events: pd.DataFrame) -> bytes:
    """Every event gets a pick at its start. An origin needs coordinates, so only events on a route get one."""
    root = Element("q:quakeml", _NAMESPACES)
    parameters = SubElement(root, "eventParameters", publicID=f"{_PREFIX}/catalog")
    for event in plain_records(events):
        _add_event(parameters, event)
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _add_event(parent: Element, event: dict) -> None:
    name = _identifier(event["event_id"])
    node = SubElement(parent, "event", publicID=f"{_PREFIX}/event/{name}")
    _add(node, "type", "other event")  # a kind is the shape of a signal, not its cause
    _add(node, "description/text", f"{event['kind']} on {event['cable']}")

    pick = SubElement(node, "pick", publicID=f"{_PREFIX}/pick/{name}")
    _add(pick, "time/value", event["start_time"])
    stream = SubElement(pick, "waveformID", networkCode="", stationCode="")
    stream.text = f"{_PREFIX}/cable/{_identifier(event['cable'])}"
    _add(pick, "evaluationMode", "automatic")

    if event["latitude"] is not None and event["longitude"] is not None:
        _add_origin(node, event, f"{_PREFIX}/origin/{name}")
    for column in COLUMNS:
        _add(node, f"cablescale:{column}", event[column])


def _add_origin(node: Element, event: dict, identifier: str) -> None:
    _add(node, "preferredOriginID", identifier)
    origin = SubElement(node, "origin", publicID=identifier)
    _add(origin, "time/value", event["start_time"])
    _add(origin, "latitude/value", event["latitude"])
    _add(origin, "longitude/value", event["longitude"])
    _add(origin, "depth/value", event["depth_m"])
    _add(origin, "comment/text", "Where the signal was strongest on the cable; not a located source.")
    _add(origin, "evaluationMode", "automatic")


def _add(parent: Element, path: str, value: object) -> None:
    if value is None or value == "":
        return
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.text = str(value).lower() if isinstance(value, bool) else _NOT_XML.sub("\ufffd", str(value))


def _identifier(text: str) -> str:
    """Escape what a resource identifier may not hold (percent signs included), keeping distinct names distinct."""
    return re.sub(r"[^A-Za-z0-9._-]", lambda match: f"({ord(match[0]):x})", text)

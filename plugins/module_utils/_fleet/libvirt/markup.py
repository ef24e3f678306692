"""XML that comes back as it was read: prefixes, unused namespace declarations and comments all stay."""

from __future__ import annotations

from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from ..._protocol.errors import Code, DiskError


def parse(text: str) -> Element:
    """Namespaces are not resolved: a prefix is part of a name, and a declaration is an attribute like any other."""
    builder = ElementTree.TreeBuilder(insert_comments=True, insert_pis=True)
    parser = expat.ParserCreate()
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.CommentHandler = builder.comment
    parser.ProcessingInstructionHandler = builder.pi
    try:
        parser.Parse(text.encode(errors="surrogateescape"), True)
    except expat.ExpatError as error:
        raise DiskError(Code.IO_ERROR, f"virsh printed XML that cannot be read: {error}.") from None
    return builder.close()


def text_of(root: Element) -> str:
    return ElementTree.tostring(root, encoding="unicode").replace("\r", "&#13;")


def attribute(parent: Element, path: str, name: str) -> str | None:
    found = parent.find(path)
    return None if found is None else found.get(name)


def metadata_in(domain: Element, namespace: str) -> list[Element]:
    """The elements that `virsh metadata` keeps under this URI."""
    return [each for each in domain.findall("metadata/*") if namespace in each.attrib.values()]

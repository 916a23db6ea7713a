"""Walk through XML without building its tree, expanding entities or fetching anything."""

from collections.abc import Callable, Iterable

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from evtx_gym.support.errors import InputError

MAX_DEPTH = 100

# Gets the tags from the root to an element that has ended, its attributes and its text.
Visitor = Callable[[list[str], dict[str, str], str], None]


def walk_xml(pieces: Iterable[str | bytes], source: str, visit: Visitor) -> None:
    """Visit each element after its children. Names come without their namespace."""
    parser = DefusedXMLParser(target=_Walker(source, visit), forbid_dtd=True)
    try:
        for piece in pieces:
            parser.feed(piece)
        parser.close()
    except DefusedXmlException:
        raise InputError(f"{source} is XML with a DOCTYPE, which is not read. Remove it.") from None
    except ParseError as error:
        raise InputError(f"{source} is damaged XML: {error}. Export it again.") from None


class _Walker:
    def __init__(self, source: str, visit: Visitor) -> None:
        self._source, self._visit = source, visit
        self._path: list[str] = []
        self._attributes: list[dict[str, str]] = []
        self._text: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._path) == MAX_DEPTH:
            raise InputError(f"{self._source} nests more than the limit of {MAX_DEPTH} levels.")
        self._path.append(_local(tag))
        self._attributes.append({_local(key): value for key, value in attributes.items()})
        self._text.clear()

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        self._visit(self._path, self._attributes.pop(), "".join(self._text).strip())
        self._path.pop()
        self._text.clear()

    def close(self) -> None:
        pass


def _local(name: str) -> str:
    return name.rpartition("}")[2]

"""The XML of the BRO, the Dutch register of the subsurface."""

from collections import defaultdict
from xml.parsers import expat

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.readers.cpt.record import Record, number_in
from slopejax.readers.sheet import refuse_too_many
from slopejax.readers.table import Request

_VOID, _WIDTH = -999_999, 25
_LENGTH, _DEPTH, _QC, _QT, _U2 = 0, 1, 3, 4, 22
_SINGLE = ("offset", "coneSurfaceQuotient", "predrilledDepth")
_DEEPEST = 100  # elements inside each other


def _texts(name: str, text: str) -> dict[str, list[str]]:
    """Of the elements that matter, by their names without a prefix."""
    parser, inside, pieces, found = (
        expat.ParserCreate("utf-8"),
        list[str](),
        list[str](),
        defaultdict(list),
    )

    def refuse_doctype(*_: object) -> None:
        raise InputError(f"{name} declares a DOCTYPE, which no BRO file does; remove it")

    def start(tag: str, _: object) -> None:
        inside.append(tag.rpartition(":")[2])
        pieces.clear()
        if len(inside) > _DEEPEST:
            raise InputError(f"{name} nests more than {_DEEPEST} deep; give a BRO CPT")

    def end(_: str) -> None:
        tag = inside.pop()
        if tag in _SINGLE or (tag == "values" and "dissipationTest" not in inside):
            found[tag].append("".join(pieces).strip())

    # Entities can be declared only in a DOCTYPE.
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.buffer_text = pieces.append, True
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        raise InputError(
            f"{name} is not whole XML ({error}), and may be truncated; get a whole copy"
        ) from None
    return found


def read(text: str, request: Request, remarks: Remarks) -> Record:
    name = request.name
    found = _texts(name, text)
    blocks = [own for own in found["values"] if own.partition(";")[0].count(",") == _WIDTH - 1]
    if len(blocks) != 1:
        raise InputError(f"{name} holds {len(blocks)} cone penetration tests; give a file with one")
    refuse_too_many(name, blocks[0].count(";"))
    rows = [row.split(",", _WIDTH) for row in blocks[0].split(";") if row.strip()]
    for k, cells in enumerate(rows, 1):
        if len(cells) != _WIDTH:
            raise InputError(
                f"{name}, row {k:,}: it does not have {_WIDTH} values; get a whole copy"
            )

    def column(k: int) -> np.ndarray:
        values = np.array(
            [number_in(f"{name}, row {n:,}", row[k]) for n, row in enumerate(rows, 1)]
        )
        return np.where(values == _VOID, np.nan, values)

    level, ratio, predrilled = (
        number_in(f"{name}, {tag}", found[tag][0]) if any(found[tag][:1]) else None
        for tag in _SINGLE
    )
    depth = column(_LENGTH if np.isnan(column(_DEPTH)).all() else _DEPTH)
    order = np.argsort(depth, kind="stable")  # the register keeps rows in any
    qc, qt, u2 = (column(k)[order] for k in (_QC, _QT, _U2))
    return Record(depth[order], qc, qt, u2, level, ratio, predrilled or 0.0)

"""Tables of one value against another: strength against stress, and a distribution's quantiles."""

import numpy as np

from slopejax.errors import Remarks
from slopejax.readers.columns import MEANINGLESS, Column, Usual
from slopejax.readers.table import Request, read_table, sheet_for
from slopejax.readers.units import PRESSURE, RATIO

_OF_OTHER_TESTS = (
    r"\b(depth|principal|major|minor|deviator\w*|cell|confining|angle|load|force)\b|^[pqt]$"
)
_STRESS = Usual(r".*\b(normal|vertical|overburden|sigma)\b.*"), Usual(r".*\bstress\b.*")
_STRENGTH = (Usual(r".*\b(shear|tau|strength|cohesion)\b.*|[sc] u"),)
_ENVELOPE = (
    Column(
        "x", "stress", (PRESSURE,), _STRESS, rf"{_OF_OTHER_TESTS}|shear|tau|strength", MEANINGLESS
    ),
    Column("y", "strength", (PRESSURE,), _STRENGTH, rf"{_OF_OTHER_TESTS}|sigma|ratio", MEANINGLESS),
)
_PROBABILITY = Column(
    "x", "probability of a lower value", (RATIO,),
    (Usual(r".*\bprobability\b.*"), Usual("p|f|cumulative.*")), r"(?<!non )\bexceed|\breturn\b",
)  # fmt: skip


def read_curve(text: str, request: Request, remarks: Remarks) -> np.ndarray:
    value = Column("y", "value", (request.dimension,), (Usual("value"),), r"\bprobability\b")
    columns = (_PROBABILITY, value) if request.key == "quantiles" else _ENVELOPE
    return read_table(sheet_for(text, request, columns), request, columns, remarks).rows()

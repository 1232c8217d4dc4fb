"""Files read as a config would have them read."""

from slopejax import readers
from slopejax.errors import Remarks


def read(folder, text, key="ground", name="g.csv", system="SI", dimension="ratio", **options):
    """The contents, and the remarks on them."""
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    request = readers.request_for(key, {"file": name} | options, system=system, dimension=dimension)
    return readers.read(request, remarks := Remarks(), folder), remarks

"""The model as it was in a state that it survived."""

from slopejax.model.model import Model
from slopejax.model.paths import replace


def state_of(model: Model, number: int) -> Model:
    """Correlations and observations are left out: they act through the u of the present."""
    bare = {"correlations": (), "observations": (), "survived": ()}
    return replace(model, bare | dict(model.survived[number].set))

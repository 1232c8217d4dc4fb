"""Load cases: the same ground and the same random variables, in other circumstances."""

from typing import Any, NamedTuple, Protocol

from slopejax.model.history import Stage
from slopejax.model.paths import replace
from slopejax.pytree import evolve


class LoadCase(Protocol):
    def apply(self, model: Any) -> Any:
        """The model, or its values at one sample, as it is in this case."""


class AsSurvived(NamedTuple):
    """Correlations and observations are left out: they act through the u of the present."""

    number: int

    def apply(self, model: Any) -> Any:
        bare = {"correlations": (), "observations": (), "survived": ()}
        return replace(model, bare | dict(model.survived[self.number].set))


class InStage(NamedTuple):
    """With a stage's layers, water and loads, but not its ground."""

    stage: Stage

    def apply(self, model: Any) -> Any:
        stage = self.stage
        layers = {"layers": stage.layers, "_nesting": stage._nesting} if stage.layers else {}
        water = model.water if stage.water is None else stage.water
        gone = {"seismic": None, "tension_crack": None, "stages": (), "pop_lines": ()}
        return evolve(model, water=water, loads=stage.loads, reinforcement=(), **layers, **gone)


class DrawnDown:
    """With the water table where a rapid drawdown leaves it."""

    def apply(self, model: Any) -> Any:
        return evolve(model, water=evolve(model.water, table=model.water.drawdown_to))

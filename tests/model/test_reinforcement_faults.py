import pytest
from conftest import CONFIGS
from real_ground import slope

import slopejax as sj
from slopejax import checks
from slopejax.section.elements import placed_elements

NAIL = {"type": "nail", "head": (10, 5), "length": 12, "spacing": 2, "tensile_capacity": 100}
PILE = {"type": "pile", "tensile_capacity": None, "diameter": 0.8}


def model_with(keys):
    return slope(reinforcement=[sj.Reinforcement(**NAIL | keys)])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"head": (10, 6)}, "is in the air: at (10, 6)"),
        ({"inclination": -40}, "is in the air"),
        ({"length": None, "tip": (-5, 0)}, "is in the air"),
        ({"rows": 3, "head": (-10, 0), "inclination": 20, "last_head": (24, 12)}, "row 2,"),
        ({"head": (80, 5)}, "outside the section"),
        ({"bond_strength": 9, "bond_length": 13}, "bond_length = 13 is longer than the element"),
        ({"bond_length": 3}, "needs a bond_strength"),
        ({"diameter": 0.1}, 'diameter = 0.1 is for type = "pile"'),
        ({"interaction": 0.8}, 'is for type = "geosynthetic"'),
        (PILE | {"tensile_capacity": 5}, 'type = "pile" takes shear_capacity, diameter'),
        (PILE | {"diameter": 2}, "leaves no gap"),
        (PILE | {"direction": "axial"}, "resists in shear"),
        (PILE | {"head": (10, -3), "length": None, "tip": (10, 5)}, "not below its head"),
        (PILE | {"head": (10, -9), "inclination": -90}, "an upright pile has 90"),
        ({"rows": 4, "last_head": (10, 5)}, "is at head"),
        ({"tensile_capacity": None}, "has no strength"),
        ({"tensile_capacity": -1}, "tensile_capacity = -1"),
        ({"length": None}, "give tip, or length"),
        ({"tip": (20, 5)}, "length and tip are both given"),
        ({"length": None, "tip": (20, 5), "inclination": 5}, "tip and inclination are both"),
        ({"length": None, "tip": (10, 5)}, "is at its head"),
        ({"head": (sj.Normal(10, std=1), 5)}, "head cannot be random"),
        ({"head": (1, 2, 3)}, "give a pair"),
        ({"rows": 3}, "needs last_head"),
        ({"rows": 2.5, "last_head": (12, 6)}, "give a whole number"),
        ({"last_head": (12, 6)}, "needs rows"),
        ({"type": "nial"}, "nail"),
        ({"type": "geosynthetic", "bond_strength": 1, "interaction": 1}, "are both given"),
    ],
)
def test_a_faulty_element_is_named(keys, words):
    with pytest.raises(sj.InputError, match=r"reinforcement\.0") as error:
        sj.stability(model_with(keys))
    assert words in str(error.value)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"spacing": None}, "in every unit length"),
        ({"length": 60}, "past the edge of the section"),
        ({"head_capacity": 0}, "holds nothing"),
        ({"head": (20, 3), "length": None, "tip": (10, 5)}, "are they swapped"),
        ({"head": (0, -14)}, "under the base"),
    ],
)
def test_a_likely_slip_is_warned_of(keys, words):
    (warning,) = checks.model_warnings(model_with(keys))
    assert words in warning


def test_a_length_goes_into_the_ground_on_either_side_of_a_trench():
    ground = [[-30, 9], [-2, 9], [-2, 0], [0, 0], [0, 4], [30, 4]]
    nails = [sj.Reinforcement(**NAIL | {"head": (x, 3)}) for x in (-2, 0)]
    model = sj.Model(sj.Geometry(ground, -5), {"soil": sj.Soil(19, 8, 28)}, reinforcement=nails)
    assert placed_elements(model).tips.tolist() == [[-14, 3], [12, 3]]


def test_a_simple_slope_makes_room_behind_long_elements():
    model = sj.replace(model_with({"length": 150}), {"geometry": sj.Geometry(height=10, run=2)})
    assert not checks.faults(model) and not checks.model_warnings(model)


def test_the_spoke_model_refuses_reinforcement():
    with pytest.raises(sj.InputError, match="reinforcement: the Spoke model"):
        sj.stability(model_with({}), method="spoke")


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"target_beta": None}, "has no target"),
        ({"target_factor_of_safety": -1}, "give a factor"),
        ({"cost": {"geometry.angle": 1}}, "give one of"),
        ({"maximise": None, "cost": {"geometry.height": 1}}, "is not in design.vary"),
        ({"maximise": None, "cost": {"geometry.angle": 0}}, "price that is not 0"),
        ({"vary": {"geometry.depth": (1, 9)}}, "a value there to start from"),
    ],
)
def test_a_faulty_design_is_named(design, words):
    changes = {f"design.{key}": value for key, value in design.items()}
    with pytest.raises(sj.InputError, match=words):
        sj.run(sj.replace(sj.load(CONFIGS / "design.toml"), changes))

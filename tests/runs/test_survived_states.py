import json

import jax
import numpy as np
import pytest
from conftest import CONFIGS, approx, factors
from scipy import integrate, stats

import slopejax as sj
from slopejax.sampling.evaluator import Evaluator
from slopejax.study.checks import input_warnings

SU = "soils.clay.cohesion"
CIRCLE = sj.Surface(circle=(114, 59, 13))
SHAKEN = sj.Model(
    sj.Geometry([[100, 50], [110, 50], [120, 55], [130, 55]], 45),
    {"clay": sj.Soil(18, sj.Lognormal(27, cov=0.2))},
    seismic=sj.Seismic(sj.Lognormal(0.1, cov=0.4)),
    survived=[sj.Survived({"seismic.kh": 0.12})],
)
SAMPLERS = {"monte_carlo": 40_000, "subset_simulation": 10_000, "line_sampling": 2000}
SHAKING = stats.lognorm(np.sqrt(np.log(1.16)), scale=0.1 / np.sqrt(1.16))


def exact(stands_by):
    """Pf after and before. The strength that holds the circle is linear in kh."""
    fixed = sj.replace(SHAKEN, {SU: 1.0, "survived": ()})
    still, moved = (
        1
        / float(
            sj.stability(sj.replace(fixed, {"seismic.kh": kh}), surface=CIRCLE).factor_of_safety
        )
        for kh in (0.0, 1.0)
    )
    strength = np.linspace(1, 90, 100_001)
    density = stats.lognorm.pdf(strength, np.sqrt(np.log(1.04)), scale=27 / np.sqrt(1.04))
    borne = (strength - still) / (moved - still)
    stood, fails = density * stands_by(borne), SHAKING.sf(borne)
    return np.average(fails, weights=stood), integrate.trapezoid(density * fails, strength)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLERS)
def test_each_sampler_gives_the_exact_update_and_the_prior(kind):
    result = sj.run(sj.Study(SHAKEN, sj.Analysis(kind, samples=SAMPLERS[kind]), CIRCLE))
    after, before = exact(lambda borne: borne > 0.12)
    assert abs(result.pf / after - 1) < 3 * result.pf_cov < 0.3
    assert result.prior.pf == approx(before, rel=0.08) and after < before / 3
    assert "slides" in sj.figures(result)


@pytest.mark.slow
def test_an_uncertain_past_value_is_independent_of_the_present_one():
    states = [
        sj.Survived({"seismic": {"kh": sj.Normal(0.12, std=0.03)}}),
        sj.Survived({"seismic.kh": 0.08}),
    ]
    result = sj.monte_carlo(
        sj.replace(SHAKEN, {"survived": states}), surface=CIRCLE, samples=40_000
    )
    after = exact(lambda borne: stats.norm.cdf(borne, 0.12, 0.03) * (borne > 0.08))[0]
    assert abs(result.pf / after - 1) < 3 * result.pf_cov < 0.3


@pytest.mark.long
@pytest.mark.slow
def test_the_pure_call_has_a_gradient_in_the_state_that_stood():
    def index(kh):
        model = sj.replace(SHAKEN, {"survived.0.set.seismic.kh": kh})
        return (found := sj.line_sampling(model, surface=CIRCLE, samples=2000)).beta, found

    (_, found), slope = jax.value_and_grad(index, has_aux=True)(0.12)
    ends = [stats.norm.isf(exact(lambda borne, kh=kh: borne > kh)[0]) for kh in (0.115, 0.125)]
    assert slope == approx((ends[1] - ends[0]) / 0.01, rel=0.1)
    assert found.to_dict()["prior"]["pf"] == approx(exact(np.ones_like)[1], rel=0.02)
    slopes = jax.grad(lambda m: sj.line_sampling(m, surface=CIRCLE, samples=2000).factor_of_safety)
    assert slopes(SHAKEN).soils["clay"].cohesion.mean == approx(
        found.factor_of_safety / 27, rel=1e-4
    )


@pytest.mark.long
@pytest.mark.slow
def test_each_state_has_its_own_critical_surface_and_a_run_resumes(tmp_path, cli):
    """A state is a model of its own, whose samples are those of the present."""
    changes = {"search.points": [9, 9, 7], "search.strategy": "entry_exit", "analysis.samples": 900}
    text = (
        CONFIGS / "undrained.toml"
    ).read_text() + "\n[[survived]]\nset.soils.clay.unit_weight = 19\n"
    (tmp_path / "s.toml").write_text(text)
    flags = [f"--set={path}={json.dumps(value)}" for path, value in changes.items()]
    begun = cli(
        "run", tmp_path / "s.toml", *flags, "--set=analysis.samples=600", "--out", tmp_path / "o"
    )
    resumed = cli("run", tmp_path / "s.toml", *flags, "--out", tmp_path / "o", "--resume", "--json")
    now, then = (
        factors(
            sj.run(
                sj.load(CONFIGS / "undrained.toml", changes | {"soils.clay.unit_weight": weight})
            )
        )
        for weight in (20, 19)
    )
    data = json.loads(resumed.stdout)
    assert begun.exit_code == 0 and data["survival_probability"] == approx(
        np.mean(then >= 1), abs=2e-3
    )
    assert data["pf"] == approx(np.mean(now[then >= 1] < 1), abs=2e-3) and data["pf"] > 0.01
    assert data["prior"]["pf"] == approx(np.mean(now < 1), abs=2e-3)
    pooled = sj.run(sj.load(tmp_path / "s.toml", changes | {"search.strategy": "auto"}))
    (past,) = pooled.survived_audits
    assert past["mean_excess"] < 1e-3 and past["searched_again"] >= np.sum(then < 1)


@pytest.mark.slow
def test_a_state_that_no_sample_stands_through_gives_no_answer():
    model = sj.replace(SHAKEN, {"survived.0.set.seismic.kh": 1.9})
    result = sj.monte_carlo(model, surface=CIRCLE, samples=500)
    assert "no sample stands" in result.status and result.pf is None and result.prior.pf > 0
    assert set(sj.figures(result)) == {"section", "base", "thrust"}


def unsolved_where(monkeypatch, state, is_unsolved):
    """Take away one state's solutions, by their F. A slope seldom loses them in a known way."""
    search = Evaluator.least

    def lossy(self, *arguments, **options):
        found = search(self, *arguments, **options)
        lost = (self.problem.state == state) & is_unsolved(factor := found.factor)
        return found._replace(factor=np.where(lost, np.nan, factor))

    monkeypatch.setattr(Evaluator, "least", lossy)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["monte_carlo", "subset_simulation"])
def test_a_prior_whose_samples_have_no_solution_is_withheld(kind, monkeypatch):
    model = sj.replace(SHAKEN, {"survived.0.set.seismic.kh": 0.2})
    study = sj.Study(model, sj.Analysis(kind, samples=4000), CIRCLE)
    whole = sj.run(study)
    unsolved_where(monkeypatch, None, lambda factor: factor < 0.9)
    result = sj.run(study)
    assert result.prior.pf is None and result.prior.beta is None
    assert any("no prior Pf" in warning for warning in result.warnings)
    assert result.prior.pf_interval[1] >= whole.prior.pf


@pytest.mark.slow
def test_a_past_state_with_no_solution_stood_for_every_count(monkeypatch):
    study = sj.Study(SHAKEN, sj.Analysis("subset_simulation", samples=4000), CIRCLE)
    whole = sj.run(study)
    unsolved_where(monkeypatch, 0, lambda factor: factor > 2.0)
    few = sj.run(study)
    assert few.survival_probability == whole.survival_probability and few.status == "ok"
    assert any("having stood have no solution" in warning for warning in few.warnings)
    unsolved_where(monkeypatch, 0, lambda factor: factor > 1.3)
    assert (many := sj.run(study)).pf is None and "having stood" in many.status


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["monte_carlo", "subset_simulation"])
def test_what_is_clipped_in_a_past_state_gets_a_warning(kind):
    model = sj.replace(SHAKEN, {"survived.0.set.seismic.kh": sj.Normal(0.02, std=0.05)})
    result = sj.run(sj.Study(model, sj.Analysis(kind, samples=4000), CIRCLE))
    assert any(w.startswith("survived.0.set.seismic.kh was outside") for w in result.warnings)
    if kind == "monte_carlo":
        count = result.clipped["survived.0.set.seismic.kh"]
        assert count / 4000 == approx(stats.norm.cdf(-0.4), abs=0.03)


@pytest.mark.parametrize("kind", ["form", "sorm", "fosm", "investigation"])
def test_a_type_that_cannot_count_survival_refuses_it_by_name(kind):
    with pytest.raises(sj.InputError, match=f"survived: analysis.type = '{kind}' cannot"):
        sj.run(sj.Study(SHAKEN, sj.Analysis(kind)))
    with pytest.raises(sj.InputError, match="survived: a limit state is of one state"):
        sj.limit_state(SHAKEN)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "set = {}: give paths and values"),
        ({"water.tabel": 4}, "set: water.tabel: there is no 'tabel'; did you mean 'table'"),
        ({"loads.0.pressure": -3}, "set: loads.0.pressure = -3"),
        ({"loads.0.pressure": "high"}, "set: loads.0.pressure = 'high'"),
        ({"loads.0.pressure": {"distribution": "normal"}}, "loads.0.pressure.mean is missing"),
        ({f"{SU}.field.kernel": "exponential"}, "is the same in every state"),
        ({SU: 20, "loads.0.pressure": 5}, "shares no random value"),
    ],
)
def test_a_faulty_state_is_named(changes, words):
    with pytest.raises(sj.InputError, match=f"survived.0.*{words}"):
        sj.load(CONFIGS / "site.toml", {"survived.0.set": changes})


def test_a_config_sets_lines_and_paths_without_quotes():
    changes = {
        "survived.0.set": {"water": {"table": [[0, 1], [45, 3]]}},
        "survived.0.set.seismic.kh": 0.1,
    }
    (state,) = sj.load(CONFIGS / "site.toml", changes).model.survived
    assert state.set["water.table"].tolist() == [[0, 1], [45, 3]] and state.set["seismic.kh"] == 0.1


def test_what_a_state_shares_unawares_gets_a_warning():
    with pytest.warns(UserWarning, match="survived.0 does not set geometry.ground.2.1"):
        sj.load(CONFIGS / "site.toml", {"geometry.ground.2.1": 6})
    study = sj.load(CONFIGS / "site.toml", {"loads.0.pressure.mean": 20, f"{SU}.cov": 0.2})
    assert not input_warnings(study)
    (warning,) = input_warnings(sj.replace(study, {"water.table": sj.Normal(-2, std=0.5)}))
    assert "does not set water.table" in warning

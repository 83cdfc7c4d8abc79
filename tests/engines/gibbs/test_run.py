"""How a run behaves: seeds, targets, memory, interrupts and checkpoints."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.design.digest import digest
from hetgen.engines.gibbs import driver, storage
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")

SHORT = {"draws": 200, "tune": 100, "seed": 1, "progress": False}
ROOT = Path(__file__).parents[3]
PATHS = ["collapsed", "absorbed", "single-site"]


def same_draws(first, second):
    return digest(first.draws.values) == digest(second.draws.values)


@pytest.fixture
def interrupt(monkeypatch):
    """Press Ctrl-C after the batch that reaches this position; batches are of one iteration."""

    def at(counter, value):
        def update(self, task, *, description, completed, total):
            if (description, completed) == (counter, value):
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(driver, "_BATCH_SECONDS", 0)
        monkeypatch.setattr(driver.Progress, "update", update)

    return at


@pytest.mark.parametrize("sampler", PATHS)
def test_a_seed_gives_the_same_draws_on_any_cores_or_executor(sampler):
    model = cases.model("inverse_gamma_t")
    options = {**SHORT, "sampler": sampler, "thin": 3}
    one = model.fit(**options, cores=1)
    assert same_draws(one, model.fit(**options, cores=3))
    with ThreadPoolExecutor(2) as executor:
        assert same_draws(one, model.fit(**options, executor=executor))
    assert not same_draws(one, model.fit(**{**options, "seed": 2}))
    assert len(np.unique(one.draws.values.nu[:, -1])) == 4


def test_a_run_without_a_seed_records_the_one_that_repeats_it():
    model = cases.model("flat")
    first = model.fit(**{**SHORT, "seed": None})
    assert same_draws(first, model.fit(**{**SHORT, "seed": first.info["seed"]}))


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        *((name, "absorbed") for name in ("animal", "single_step", "two_traits")),
        ("animal", "collapsed"),
        ("uniformity", "single-site"),
    ],
)
def test_each_path_gives_the_same_draws_on_any_cores_and_resumes(
    interrupt, tmp_path, name, sampler
):
    model, options = cases.model(name), {**SHORT, "sampler": sampler}
    whole = model.fit(**options, cores=1)
    interrupt("Sampling", 50)
    with pytest.warns(hg.HetgenWarning, match="Interrupted"):
        model.fit(**options, cores=2, checkpoint=tmp_path / "run")
    interrupt("Never", 0)
    assert same_draws(whole, model.fit(**options, cores=3, checkpoint=tmp_path / "run"))


def test_a_target_is_reached_by_thinning_more_in_the_same_memory():
    model = cases.model("animal")
    fit = model.fit(**SHORT, sampler="single-site-non-centred", target_ess=400)
    assert fit.summary().filter(like="var_", axis=0)["ess_bulk"].min() >= 400
    assert fit.info["thin"] > 1
    thinned = model.fit(**SHORT, sampler="single-site-non-centred", thin=fit.info["thin"])
    assert same_draws(fit, thinned)


def test_a_target_beyond_the_cap_is_reported():
    with pytest.warns(hg.ConvergenceWarning, match="short of target_ess=400.*cap of 450"):
        fit = cases.model("animal").fit(
            **SHORT, sampler="single-site-centred", target_ess=400, max_iterations=450
        )
    assert fit.info["iterations"] == 400


def test_running_moments_equal_those_of_the_draws_that_they_replace(monkeypatch):
    model = cases.model("student", counts="count")
    whole, named = model.fit(**SHORT), model.fit(**SHORT, animals=[45, "7"])
    pd.testing.assert_frame_equal(named.breeding_values(), whole.breeding_values())
    moments = named.draws.moments["additive"]
    assert list(model.design.genetic.structure.levels[moments.kept]) == ["45", "7"]
    np.testing.assert_array_equal(
        moments.draws, whole.draws.values.effects["additive"][:, :, moments.kept]
    )
    residuals = abs(cases.population()[0]["y"] - cases.population()[0]["y"].median())
    assert len(named.draws.record_weights) == len(residuals)
    assert np.corrcoef(named.draws.record_weights, residuals)[0, 1] < -0.3
    monkeypatch.setattr(storage, "EFFECT_BYTES", 1000)
    large = model.fit(**SHORT)
    assert "additive" not in large.draws.values.effects
    pd.testing.assert_frame_equal(large.breeding_values(), whole.breeding_values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**12}, "needs about [0-9,.]+ GB"),
        ({"sampler": "colapsed"}, "Did you mean 'collapsed'"),
        ({"engine": "gibs"}, "Did you mean 'gibbs'"),
        ({"target_es": 5}, "Did you mean 'target_ess'"),
        ({"animals": ["nobody"]}, "nobody"),
        ({"thin": 0}, "thin must be"),
        ({"chains": 1.5}, "chains must be"),
        ({"target_ess": -1}, "target_ess must be"),
        ({"checkpoint": "no/such/folder/run"}, "does not exist"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(hg.InputError, match=message):
        cases.model("animal").fit(**{**SHORT, **options})


def test_genes_on_mean_and_variance_refuse_a_block_sampler():
    with pytest.raises(hg.InputError, match="single-site"):
        cases.model("uniformity").fit(**SHORT, sampler="collapsed")


def test_ctrl_c_returns_the_draws_so_far(interrupt):
    model = cases.model("animal")
    whole = model.fit(**SHORT)
    interrupt("Sampling", 50)
    with pytest.warns(hg.HetgenWarning, match="Interrupted: returning the 50 draws"):
        part = model.fit(**SHORT)
    np.testing.assert_array_equal(part.draws.values.b, whole.draws.values.b[:, :50])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("sampler", PATHS)
@pytest.mark.parametrize("time_of_stop", [20, 33])
def test_a_run_stopped_in_its_warm_up_resumes_exactly(interrupt, tmp_path, sampler, time_of_stop):
    model, options = cases.model("inverse_gamma_t"), {**SHORT, "sampler": sampler}
    whole = model.fit(**options)
    interrupt("Warming up", time_of_stop)
    with pytest.raises(KeyboardInterrupt):
        model.fit(**options, checkpoint=tmp_path / "run")
    assert same_draws(whole, model.fit(**{**options, "seed": None}, checkpoint=tmp_path / "run"))


def test_a_killed_run_resumes_exactly_and_never_imported_pymc(tmp_path):
    options = {**SHORT, "thin": 40, "checkpoint": str(tmp_path / "run")}
    model = cases.model("student")
    whole = model.fit(**{**options, "checkpoint": None})
    script = f"""
import sys, time
from hetgen.engines.gibbs import driver
from tests import cases
driver._CHECKPOINT_SECONDS = driver._BATCH_SECONDS = 0.001
def update(self, task, *, description, completed, total):
    if description == "Sampling" and completed > 3000:
        print("pymc" in sys.modules or "pytensor" in sys.modules, flush=True)
        time.sleep(600)
driver.Progress.update = update
cases.model("student").fit(**{options})
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=ROOT, stdout=subprocess.PIPE
    ) as child:
        imported = child.stdout.readline()
        child.kill()
    assert imported.strip() == b"False"
    with np.load(options["checkpoint"]) as saved:
        assert 0 < len(saved["trace_0"]) < 200
    assert same_draws(whole, model.fit(**options))
    assert same_draws(whole, model.fit(**options))


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path):
    path, (records, pedigree) = tmp_path / "run", cases.population()
    hg.Model(cases.ANIMAL, records, pedigree).fit(**SHORT, checkpoint=path)
    saved = path.read_bytes()
    others = [
        ("model or data", records.assign(y=records["y"].where(records.index > 0, 9)), {}, {}),
        ("model or data", records, {"priors": "flat"}, {}),
        ("seed", records, {}, {"seed": 2}),
        ("draws", records, {}, {"draws": 300}),
    ]
    for difference, data, model_options, options in others:
        model = hg.Model(cases.ANIMAL, data, pedigree, **model_options)
        with pytest.raises(hg.InputError, match=f"differs in: .*{difference}"):
            model.fit(**{**SHORT, **options}, checkpoint=path)
    assert path.read_bytes() == saved
    for content in (saved[: len(saved) // 2], b"my thesis"):
        path.write_bytes(content)
        with pytest.raises(hg.InputError, match="not a checkpoint"):
            hg.Model(cases.ANIMAL, records, pedigree).fit(**SHORT, checkpoint=path)
        assert path.read_bytes() == content


def test_a_checkpoint_of_the_first_release_is_refused_with_the_reason(tmp_path):
    """The file was written by 0.1.0, from this very call. Never write it again."""
    path, saved = tmp_path / "run", Path(__file__).with_name("checkpoint_0.1.0.npz").read_bytes()
    path.write_bytes(saved)
    model = hg.Model("y ~ 1", pd.DataFrame({"y": [1.0, 2.5, 2.0, 4.5, 3.0]}))
    with pytest.raises(hg.InputError, match=r"another version of hetgen.*Finish the run with that"):
        model.fit(draws=4, tune=0, chains=1, seed=1, checkpoint=path)
    assert path.read_bytes() == saved


def test_a_file_that_appears_at_the_checkpoints_path_is_not_overwritten(tmp_path, monkeypatch):
    path = tmp_path / "run"
    monkeypatch.setattr(driver.Progress, "update", lambda *_, **__: path.write_text("my thesis"))
    with pytest.raises(hg.InputError, match="not a checkpoint"):
        cases.model("animal").fit(**SHORT, checkpoint=path)
    assert path.read_text() == "my thesis"


def test_an_iteration_prints_its_updates_with_their_arguments():
    lines = cases.model("ordinal").iteration("single-site").splitlines()
    assert lines[0] == "One iteration of the single-site-interwoven sampler:"
    calls = [line.partition(". ")[2] for line in lines[1:]]
    assert "sweep_effects(term='additive', effect=0)" in calls
    assert calls[-1] == "draw_liabilities(latent='score', move_thresholds=True)"

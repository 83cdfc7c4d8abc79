import copy
import pickle
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from hetgen.design.draws import Draws
from hetgen.design.types import Classes
from hetgen.fits.fit import Fit
from tests import cases
from tests.results.made_up import INFO, made_up_fit, made_up_values

# Every public name that release 0.1.0 defined in a module of hetgen.results.
RELEASED = {
    "batches": "batches generator require_effects require_memory",
    "checks": "predictive_checks",
    "compare": "SMALLEST_DIFFERENCE TOO_CLOSE compare stacking_weights",
    "convergence": "R_HAT_LIMIT ESS_PER_CHAIN ENOUGH_ESS sampling_problems "
    "impossible_heritabilities",
    "criteria": "PLUG_IN WAIC DIC KFold standard_error loo waic dic without_ties log_mean_exp",
    "delta_method": "Quantities estimate_table with_intervals",
    "densities": "Exact condition log_between log_gamma_integral log_integrals",
    "estimate_notes": "boundary boundary_note unidentified_note unconverged_note "
    "solver_notes sire_notes",
    "estimates": "BlupFit RemlFit reml blup",
    "files": "FORMAT FORMAT_VERSION save load",
    "fit": "Fit",
    "groups": "Grouping random_groupings groupings grouping",
    "idata": "SAMPLE_DIMS stored_name tree record_labels posterior sample_stats",
    "likelihood": "Likelihood LIKELIHOODS pointwise joint",
    "nesting": "require_same_contrasts added_variances",
    "netcdf": "write unlabelled checksum Reader",
    "outliers": "record_weights outlier_table",
    "own_effects": "Equations OwnEffects draw_term_weights",
    "prediction": "predict",
    "ranking": "Evaluation top_probability genetic_trend reranking paired_values",
    "ratio_tests": "Contrast RatioTest likelihood_ratio_test linear_hypothesis_test",
    "residuals": "Layout Residuals residuals Augmenter completed sum_by",
    "slots": "FEW_RECORDS Summation Slot has_few_records slots prior_entries over_others",
    "stored_design": "encode decode validate",
    "summary": "COLUMNS interval_ends by_parameter summary summarise mean_and_sd as_text rounded "
    "heritability heritabilities",
    "tables": "genetic_term effect_suffixes breeding_value_table",
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_path_gives_its_names(module):
    found = import_module(f"hetgen.results.{module}")
    assert getattr(import_module("hetgen.results"), module) is found
    assert [name for name in RELEASED[module].split() if not hasattr(found, name)] == []


def test_other_paths_are_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("hetgen.results.nothing")


def test_a_pickle_that_names_the_released_path_of_fit_opens():
    fit = made_up_fit(cases.model("student"))
    # Protocol 2 writes a module's path as a line of text.
    written = pickle.dumps(type(fit)(fit.design, fit.draws), protocol=2)
    old = written.replace(b"hetgen.fits.fit\n", b"hetgen.results.fit\n")
    assert old != written
    pd.testing.assert_frame_equal(pickle.loads(old).summary(), fit.summary())


@pytest.mark.parametrize("name", ["student", "censored", "linear_and_threshold"])
def test_a_pickle_with_the_released_fields_opens(name):
    design = cases.model(name).design.written or cases.model(name).design
    fit = Fit(design, Draws(made_up_values(design), INFO))
    old = copy.copy(fit)
    old.design = copy.copy(design)
    traits = tuple(map(copy.copy, design.traits))
    for trait in traits:
        vars(trait).update(ordinal=trait.ordinal, bounds=trait.bounds)
        del vars(trait)["family"], vars(trait)["offset"]
    vars(old.design).update(traits=traits, classes=Classes(("",), np.zeros(1, int)))
    del vars(old.design)["reference"], vars(old.design)["written"]
    opened = pickle.loads(pickle.dumps(old))
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())
    assert opened.dic().dic == fit.dic().dic
    assert import_module("hetgen.design.encoder").Columns

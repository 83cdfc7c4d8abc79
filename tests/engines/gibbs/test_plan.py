import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import hetgen as hg
from hetgen.engines.gibbs.crossing import overlap
from hetgen.engines.gibbs.plan import make_plan
from hetgen.models.population import random_mating
from tests import cases


def chosen(*arguments, **options):
    return make_plan(hg.Model(*arguments, **options).design, "auto").sampler


def population(**sizes):
    rng = np.random.default_rng(1)
    table = random_mating(rng, **sizes)
    y, herd = rng.normal(size=len(table)), rng.integers(40, size=len(table))
    return table.assign(y=y, herd=herd), hg.Pedigree.from_frame(table[["id", "sire", "dam"]])


def test_auto_collapses_a_small_model_and_absorbs_one_that_fills_in():
    assert make_plan(cases.model("animal").design, "auto").sampler == "collapsed"
    large = population(generations=10, size=2000, sires=1000)
    assert chosen("y ~ additive(id)", *large) == "absorbed"


def test_auto_gives_single_sites_to_a_genomic_term_beside_small_groups():
    rng, size = np.random.default_rng(1), 600
    markers, ids = rng.normal(size=(size, 2 * size)), [f"M{i}" for i in range(size)]
    genomic = hg.Relationship(markers @ markers.T / (2 * size), ids)
    records = pd.DataFrame({"id": ids, "cage": np.arange(size) // 3, "y": rng.normal(size=size)})
    assert chosen("y ~ additive(id) + (1|cage)", records, genomic) == "single-site-interwoven"


def test_auto_absorbs_a_lone_animal_term_with_t_residuals_but_collapses_two():
    records, pedigree = population(generations=5, size=1000, sires=20)
    lone = "y ~ (1|herd) + additive(id)"
    assert chosen(lone, records, pedigree, family="student") == "absorbed"
    twice = pd.concat([records, records.assign(y=records["y"].to_numpy()[::-1])], ignore_index=True)
    assert chosen(f"{lone} + permanent(id)", twice, pedigree, family="student") == "collapsed"


def test_auto_interweaves_genes_on_the_variance():
    assert make_plan(cases.model("uniformity").design, "auto").sampler == "single-site-interwoven"


@pytest.mark.parametrize(
    ("formula", "sampler"),
    [
        ("y ~ x + (1|herd) + (1|bull)", "absorbed"),
        ("y ~ C(herd) + (1|bull)", "absorbed"),
        ("y ~ x + C(region) + (1|herd)", "collapsed"),
        ("y ~ altitude + (1|herd)", "collapsed"),
        ("y ~ (1|region) + (1|herd)", "collapsed"),
        ("y ~ C(herd) + (1|local_bull)", "collapsed"),
    ],
)
def test_auto_absorbs_crossed_groups_and_collapses_nested_ones(formula, sampler):
    rng = np.random.default_rng(1)
    (herd, bull), (x, y) = rng.integers(40, size=(2, 3000)), rng.normal(size=(2, 3000))
    records = pd.DataFrame({"herd": herd, "bull": bull, "x": x, "y": y, "region": herd % 8})
    records = records.assign(altitude=np.sin(herd), local_bull=bull + 40 * (herd % 2))
    assert chosen(formula, records) == sampler


def test_the_overlap_is_the_largest_squared_canonical_correlation():
    rng = np.random.default_rng(1)
    level = rng.integers(12, size=600)
    own = np.eye(12)[level]
    others = np.column_stack([np.ones(600), level + 3 * rng.normal(size=600), rng.normal(size=600)])
    columns = np.hstack([own, others])
    found = overlap(sparse.csc_array(columns.T @ columns), np.arange(15) < 12)
    angles = linalg.subspace_angles(own - own.mean(axis=0), others)
    assert found == pytest.approx(np.cos(angles.min()) ** 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")
@pytest.mark.parametrize(("traits", "sampler"), [(1, "collapsed"), (4, "single-site-interwoven")])
def test_auto_leaves_many_traits_to_single_sites(reference_data, traits, sampler):
    records = hg.read_records(reference_data / "merino" / "records.csv")
    pedigree = hg.Pedigree.from_frame(records, id="Id", sire="SId", dam="DId")
    names = ["Woolwt", "Diamtr", "Bodywt", "Length"][:traits]
    model = hg.Model([f"{x} ~ Sex + C(Yearbi) + additive(Id)" for x in names], records, pedigree)
    assert make_plan(model.design, "auto").sampler == sampler

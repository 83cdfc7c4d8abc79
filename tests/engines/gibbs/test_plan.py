import pytest

import hetgen as hg
from hetgen.engines.gibbs.plan import make_plan


@pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")
@pytest.mark.parametrize(("traits", "sampler"), [(1, "collapsed"), (4, "single-site-interwoven")])
def test_auto_leaves_many_traits_to_single_sites(reference_data, traits, sampler):
    records = hg.read_records(reference_data / "merino" / "records.csv")
    pedigree = hg.Pedigree.from_frame(records, id="Id", sire="SId", dam="DId")
    names = ["Woolwt", "Diamtr", "Bodywt", "Length"][:traits]
    model = hg.Model([f"{x} ~ Sex + C(Yearbi) + additive(Id)" for x in names], records, pedigree)
    assert make_plan(model.design, "auto").sampler == sampler

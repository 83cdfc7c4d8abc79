"""The sire design of Gorjanc, Flisar, Martínez-Ávila & García-Cortés (2010), section 3."""

import numpy as np
import pandas as pd

from hetgen.models.simulation import Simulation, by_id, labelled, require
from hetgen.pedigree import Pedigree

HERITABILITIES = (0.01, 0.02, 0.05, 0.10, 0.15, 0.20, 0.40)
PHENOTYPIC_VARIANCE = 100.0


def simulate(
    seed: int | None = None,
    *,
    h2: float = 0.10,
    progeny: int = 10_000,
    herds: int = 100,
    sires: int = 500,
    animal_model: bool = False,
) -> Simulation:
    """One record each on the progeny of unrelated sires, assigned at random to sires and herds.

    The paper gives no herd effects, which here have an SD of 5.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    h2
        The heritability. The paper's seven values are in ``HERITABILITIES``.
    progeny, herds, sires
        How many there are of each.
    animal_model
        Give the same records with a pedigree, and with the truth of the animal model.

    Returns
    -------
    hetgen.models.Simulation
        Its records have the columns id, sire, herd and y.

    Examples
    --------
    >>> hg.models.gorjanc.simulate(seed=1, h2=0.1).truth["var_sire"]
    2.5
    """
    require(0 < h2 < 1, f"h2 must lie between 0 and 1, not {h2!r}.")
    rng = np.random.default_rng(seed)
    additive = h2 * PHENOTYPIC_VARIANCE
    bulls, ids = labelled("S", sires), labelled("P", progeny)
    sire, herd = rng.integers(sires, size=progeny), rng.integers(herds, size=progeny)
    of_sires = rng.normal(0, np.sqrt(additive), sires)
    of_progeny = of_sires[sire] / 2 + rng.normal(0, np.sqrt(0.75 * additive), progeny)
    mean = rng.normal(100, 5, herds)[herd] + of_progeny
    y = rng.normal(mean, np.sqrt(PHENOTYPIC_VARIANCE - additive))
    records = pd.DataFrame({"id": ids, "sire": bulls[sire], "herd": herd + 1, "y": y})

    name, genetic = ("additive", additive) if animal_model else ("sire", additive / 4)
    truth = {f"var_{name}": genetic, "var_residual": PHENOTYPIC_VARIANCE - genetic, "h2": h2}
    if not animal_model:
        used = np.unique(sire)
        return Simulation(records, None, truth, by_id(bulls[used], sire=of_sires[used] / 2))
    table = pd.DataFrame({"id": np.r_[bulls, ids], "sire": np.r_[[None] * sires, bulls[sire]]})
    pedigree = Pedigree.from_frame(table.assign(dam=None))
    values = by_id(table["id"], additive=np.r_[of_sires, of_progeny]).loc[pedigree.ids]
    return Simulation(records, pedigree, truth, values, {"animal": "id"})

"""The column of sexes in a pedigree's table, under its usual names and codings."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from hetgen.tables.columns import plain_name

MALE, FEMALE, NOT_KNOWN = 0, 1, -1

_NAME = re.compile(
    r"(?:animal|anim|ind|id)?"
    r"(?:sex|sx|gender|geschlecht|geschl|geslacht|sexe|sexo|sesso|kon|køn|kjønn|sukupuoli)"
    r"(?:code|cd|id|mf|ofanimal)?"
)
_WORDS = {
    MALE: "m male mal masc ♂ sire bull steer ram wether tup boar barrow buck stallion colt gelding "
    "cock rooster mannlich bulle stier man mannelijk macho maschio han hann hane",
    FEMALE: "f w v female fem ♀ dam cow heifer ewe sow gilt doe mare filly hen bitch weiblich kuh "
    "vrouw vrouwelijk femelle hembra femea femmina hun hunn hona",
}
_SEXES = {word: sex for sex, words in _WORDS.items() for word in words.split()}
# Codes for the two sexes that are used either way round, or whose letters have two meanings: M is
# also a mare, H a heifer or an homme, and B a bull or a bitch.
_PAIRS = ["12", "01", "mh", "hf", "sm", "re", "bh", "bc", "bs", "bg", "db", "sd", ("true", "false")]


def names_sex(name: Hashable) -> bool:
    """Whether a column of this name holds the animal's own sex."""
    return _NAME.fullmatch(plain_name(name)) is not None


def spells_sex(labels: np.ndarray) -> bool:
    """Whether a column with no name holds both sexes as words or letters, and nothing else."""
    return {_SEXES.get(_word(label)) for label in labels} == {MALE, FEMALE}


def read_sexes(
    codes: np.ndarray, labels: np.ndarray, sires: np.ndarray, dams: np.ndarray
) -> np.ndarray:
    """MALE, FEMALE or NOT_KNOWN for each row, which holds ``labels[codes]``.

    Codes such as 1 and 2 are read the way round that suits most of the rows ``sires`` and ``dams``.
    """
    words = pd.Index([*map(_word, labels), ""], dtype=object)
    sexes = np.array([_SEXES.get(word, NOT_KNOWN) for word in words])
    pair = next((pair for pair in _PAIRS if {*pair} <= {*words}), None)
    if pair and not (MALE in sexes and FEMALE in sexes):
        sexes = np.select([words == pair[0], words == pair[1]], [MALE, FEMALE], NOT_KNOWN)
        side = np.select([sexes == MALE, sexes == FEMALE], [1, -1])[codes]
        if side[sires].sum() < side[dams].sum():
            sexes = np.where(sexes == NOT_KNOWN, NOT_KNOWN, 1 - sexes)
    return sexes[codes]


def _word(label: str) -> str:
    return label if label in ("♂", "♀") or label.startswith("-") else plain_name(label)

"""A trait's values: what its family reads from the records."""

from dataclasses import dataclass

import numpy as np

from hetgen.design import dates
from hetgen.design.records import Records, warn_of_missing_codes
from hetgen.design.regressors import regressors, variables
from hetgen.design.specification import TraitOptions
from hetgen.errors import InputError


def response_columns(response: str, records: Records) -> list[str]:
    """The columns behind a response, which may be an expression such as ``milk / 1000``."""
    if response.strip("`").isidentifier() or records.find(response):
        records.column(response)
        return [response]
    return list(variables(f"I({response})", records))


def continuous(response: str, records: Records) -> np.ndarray:
    """The values of a continuous trait, on records that all have it."""
    if records.find(response):
        column = records.column(response)
        if not dates.is_duration(column) and dates.looks_like_dates(column.head(100)):
            raise InputError(f"The response holds dates or times. Write days({response}) ~ ...")
        values = records.numbers(response)
        warn_of_missing_codes(response, values)
        return values
    for name, role in variables(f"I({response})", records).items():
        if role != "date":
            records.numbers(name)
    values = regressors(f"0 + I({response})", records)[1]
    if values.shape[1] != 1:
        raise InputError(
            f"The response {response} is not one column of numbers. For categories, give "
            "family='ordinal'; for several traits, a list of formulas."
        )
    return values.toarray()[:, 0]


@dataclass(frozen=True, eq=False)
class Response:
    """What a family reads: a trait as it is ``written``, on records that all have it.

    ``new`` records are those of a prediction, and not of the fit.
    """

    written: str
    records: Records
    options: TraitOptions
    new: bool = False

    @property
    def name(self) -> str:
        return self.written.strip("`")

    def numbers(self) -> np.ndarray:
        if self.new:
            return self.records.numbers(self.name)
        return continuous(self.written, self.records)

"""Each paper's ``steps``, under the name of its module."""

from hetgen.models.blasco import steps as blasco
from hetgen.models.gorjanc import steps as gorjanc
from hetgen.models.kizilkaya_tempelman import steps as kizilkaya_tempelman
from hetgen.models.san_cristobal import steps as san_cristobal
from hetgen.models.sorensen_waagepetersen import steps as sorensen_waagepetersen
from hetgen.models.stranden_gianola import steps as stranden_gianola

__all__ = [
    "blasco",
    "gorjanc",
    "kizilkaya_tempelman",
    "san_cristobal",
    "sorensen_waagepetersen",
    "stranden_gianola",
]

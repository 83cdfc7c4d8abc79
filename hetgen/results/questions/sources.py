"""What answers the questions. Both kinds have the methods that `ByDraws` describes."""

from hetgen.results.questions.by_draws import ByDraws
from hetgen.results.questions.by_estimates import ByEstimates

Source = ByDraws | ByEstimates

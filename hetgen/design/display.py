"""How an object that prints itself appears in a notebook."""

import html

from hetgen.design.types import Design
from hetgen.design.typeset import latex, mathml


class PlainDisplay:
    """Shows an object's ``repr`` as it is, whatever the names in it hold."""

    def _repr_html_(self) -> str:
        # The class keeps a notebook's MathJax away from any $ in a name.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'


class ModelDisplay(PlainDisplay):
    """Shows a model's equations as mathematics, above its ``repr``."""

    design: Design

    def _repr_html_(self) -> str:
        return mathml(self.design) + super()._repr_html_()

    def _repr_latex_(self) -> str:
        return latex(self.design)

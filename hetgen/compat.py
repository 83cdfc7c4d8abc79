"""Every difference between PyMC 6 with PyTensor 3 and ArviZ 1, and the line before them."""

from typing import Any

from pytensor.graph.op import Op


class StaticOp(Op):
    """The base of an Op that defines ``pullback``, and whose outputs have static shapes."""

    def infer_shape(self, *arguments: Any) -> list[tuple[int, ...]]:
        # PyTensor 2 passes (graph, node, shapes), and PyTensor 3 leaves out the graph.
        return [output.type.shape for output in arguments[-2].outputs]

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def for_arviz(tree: Any) -> Any:
    """A DataTree's groups, in the type that ArviZ takes. The arrays are shared, not copied."""
    import arviz

    if not arviz.__version__.startswith("0."):
        return tree.copy()
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return arviz.InferenceData(**{name: group for name, group in groups.items() if group})

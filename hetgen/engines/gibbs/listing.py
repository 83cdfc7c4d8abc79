"""One iteration of a sampler, as text."""

from hetgen.design.types import Design
from hetgen.engines.gibbs import schedule
from hetgen.engines.gibbs.layout import lay_out
from hetgen.engines.gibbs.plan import make_plan
from hetgen.engines.gibbs.reduction import reduced


def list_updates(design: Design, sampler: str) -> str:
    """A line for each update, with names in place of its indices. The updates are not compiled."""
    reduction = reduced(design, sampler, {}, None)
    plan = make_plan(reduction.design, reduction.sampler)
    state = lay_out(plan, 0, {}).template
    terms, traits = ([x.name for x in found] for found in (plan.design.terms, design.traits))
    parts = ["residual" if x.on_residual else "genetic" for x in state.variance_models]
    models = [f"{p}[{traits[x.trait]}]" for p, x in zip(parts, state.variance_models, strict=True)]
    names = {
        "term_index": terms,
        "covariance_index": ["residual", *terms],
        "latent_index": [traits[x.trait] for x in state.latents],
        "model_index": models,
        "factor_index": [x.name for part in parts for x in design.factors if x.part == part],
    }
    lines = [f"One iteration of the {plan.sampler} sampler:"]
    for number, update in enumerate(schedule.iteration(plan, state, tuning=False), 1):
        arguments = ", ".join(
            f"{name.removesuffix('_index')}={names[name][value] if name in names else value!r}"
            for name, value in update.arguments.items()
        )
        lines.append(f"{number:3}. {update.function.__name__}({arguments})")
    return "\n".join(lines)

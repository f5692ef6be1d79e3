"""Whether a diagram runs in continuous time or in rounds, and with which step.

A block's ``discrete_dt`` is as python-control's ``dt``: 0 in continuous time, the step of a block
that is given in rounds, or True for one in rounds of any length. A continuous block moves in rounds
only within a diagram that was discretised.
"""

from collections.abc import Iterable, Mapping

from nashloop.blocks.core import Block, Realisation, WiringError, quoted


def common_step(blocks: Iterable[tuple[str, Block, float]]) -> float:
    """Return the time between rounds, or 0 in continuous time.

    Each block comes with its name, and with the step at which it was discretised, or 0.
    """
    names_by_step: dict[float, list[str]] = {}
    takes_any_step = False
    for name, block, discretised_at in blocks:
        if block.discrete_dt is True:
            takes_any_step = True
        elif block.discrete_dt:
            if discretised_at and discretised_at != block.discrete_dt:
                raise WiringError(
                    f"block '{name}' has dt = {block.discrete_dt!r}, "
                    "so the diagram cannot take the "
                    f"step {discretised_at!r}; give its system dt=True, which suits any step"
                )
            names_by_step.setdefault(block.discrete_dt, []).append(name)
        if discretised_at:
            names_by_step.setdefault(discretised_at, []).append(name)
    if len(names_by_step) > 1:
        steps = "; ".join(f"{dt!r} in {quoted(names)}" for dt, names in names_by_step.items())
        raise WiringError(
            f"the diagram mixes steps: {steps}. Call discretise(step) on the whole diagram, and "
            "give each discrete system that dt, or dt=True"
        )
    if names_by_step:
        (step,) = names_by_step
        return step
    return 1.0 if takes_any_step else 0.0


def check_rounds(
    blocks: Iterable[tuple[str, Block, float]], equations: Mapping[str, Realisation]
) -> None:
    """Raise if some block of a diagram in rounds cannot move in rounds."""
    continuous, discrete = [], []
    for name, block, discretised_at in blocks:
        if equations[name].delay:
            raise WiringError(
                f"a diagram in rounds cannot take the true delay in '{name}'; use UnitDelay, "
                "or LTI(control.tf(1, [1] + n * [0], True)) for n rounds"
            )
        if block.discrete_dt or (discretised_at and equations[name].states):
            discrete.append(name)
        elif equations[name].states:
            continuous.append(name)
    if continuous:
        raise WiringError(
            f"the diagram mixes timebases. In continuous time: {quoted(continuous)}; in rounds: "
            f"{quoted(discrete) or 'a subsystem'}. Call discretise(step) on the whole diagram, "
            "and each continuous block takes Euler's step"
        )

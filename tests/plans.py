"""Plans that put a ladder on spaces which a user's run would solve exactly."""

from gpuqmc._options.outline import Outline

LADDER = {"_plan": Outline(full_space=False)}  # unless the space fits in the core
SELECTED_LADDER = {"_plan": Outline(full_space=False, linked=False)}
NEVER_EXACT = {"_plan": Outline(in_core=False, full_space=False)}


def small_rungs(first_size=100, linked=True):
    """So that most of a small space is outside the core."""
    return {"_plan": Outline(False, False, linked, first_size)}


def references(first_size=None):
    """Several references, in a space so small that a user's run would not take them."""
    return {"_plan": Outline(False, False, first_size=first_size, selected=False)}

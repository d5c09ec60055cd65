"""Where PySCF's CASSCF stands. It tells its solver nothing of that, so its loop is read.

A caller that is not recognised gets a full run at each call, as CASCI does.
"""

import inspect
from dataclasses import dataclass
from types import FrameType

# The module of each loop, and its name for the gradient by which it judges convergence.
_GRADIENTS = {
    "pyscf.mcscf.mc1step": "norm_gorb0",
    "pyscf.mcscf.umc1step": "norm_gorb0",
    "pyscf.mcscf.mc2step": "norm_gorb",
    "pyscf.mcscf.umc2step": "norm_gorb",
}
AT_REST = 3e-4  # a gradient, under which the orbitals gain too little from a cheap rung


@dataclass(frozen=True)
class Iteration:
    number: int  # of the macro-iteration, and 0 for the solution before the first
    is_last: bool  # that the loop can take
    is_at_rest: bool  # unless the orbitals are, PySCF cannot find that they have converged

    @property
    def may_end(self) -> bool:
        return self.is_last or self.is_at_rest


def _is_loop(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") in _GRADIENTS and frame.f_code.co_name == "kernel"


def current_iteration() -> Iteration | None:
    """If one of PySCF's loops has asked for this solution, and not a callback of the user's."""
    frame = inspect.currentframe()
    while frame and frame.f_back and not _is_loop(frame.f_back):
        frame = frame.f_back
    if not (frame and frame.f_code.co_name == "casci" and (loop := frame.f_back)):
        return None
    known = loop.f_locals
    if not {"casscf", "nmo"} <= known.keys():
        return None
    casscf, number = known["casscf"], known.get("imacro", 0)
    gradient = known.get(_GRADIENTS[loop.f_globals["__name__"]], 0.0)
    is_at_rest = number > 0 and gradient < max(known.get("conv_tol_grad") or 0, AT_REST)
    is_last = number >= casscf.max_cycle_macro or casscf.ncas == known["nmo"]
    return Iteration(number, is_last, is_at_rest)

"""The methods of PySCF's solvers that take CI vectors, under PySCF's names for their arguments."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from pyscf.fci import addons, cistring, direct_spin1, direct_uhf, spin_op

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._readers.arrays import draft_from_arrays
from gpuqmc._report.density_matrices import Matrix, rotated
from gpuqmc._report.difference import Difference
from gpuqmc._report.result import Result
from gpuqmc._report.transitions import Transition
from gpuqmc._solver.as_array import NO_COEFFICIENTS, Superposition
from gpuqmc._solver.ci_vector import CiVector, ListedVector, leading_determinants
from gpuqmc._solver.matrices import BySpin, Matrices, WholeVector
from gpuqmc._states.one_body import transition_densities

TRANSITION_DETERMINANTS = 100_000  # of each state, where two runs have sampled them


def _unordered(rdm1: Matrix, rdm2: Matrix) -> Matrix:
    """<p+ q r+ s>, which PySCF gives for `reorder=False`."""
    return rdm2 + np.einsum("sp,qr->pqrs", rdm1, np.eye(len(rdm1)))


def _refuse_nevpt2(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "NEVPT2 needs three- and four-body density matrices, which FCIQMCSolver does not "
        "sample: use MC-PDFT (pyscf.mcpdft) or AC0 (pyscf.cas_ac0, from the extra 'ac0') for "
        "the correlation outside the active space"
    )


def _of_whole_vector(function: Callable[..., Any]) -> Callable[..., Any]:
    """PySCF's own function of (fcivec, norb, nelec), as a method."""

    def method(self: "VectorMethods", fcivec: Any, norb: int, nelec: Any, **given: Any) -> Any:
        whole = self._whole(fcivec, norb, nelec)
        return function(whole.array, *whole.sizes, **given)

    method.__doc__ = f"PySCF's `{function.__name__}`, for a state that was solved exactly."
    return method


class VectorMethods:
    """Each takes one of the solver's vectors, what a chkfile has of one, or an array as PySCF's.

    They call no other public method, as PySCF's mixins give those another meaning.
    """

    spin: int | None

    @property
    def result(self) -> Result | None:
        """The state that a method takes when it is given none."""
        raise NotImplementedError

    def _electrons(self, nelec: Any) -> tuple[int, int]:
        alpha, beta = addons._unpack_nelec(nelec, self.spin)
        return int(alpha), int(beta)

    def _vector(self, fcivec: Any, norb: Any, nelec: Any) -> CiVector | ListedVector | WholeVector:
        if isinstance(fcivec, list | tuple) and len(fcivec) == 1:  # as from newton()
            fcivec = fcivec[0]
        if isinstance(fcivec, CiVector | ListedVector):
            return fcivec
        if isinstance(fcivec, Superposition) and fcivec._whole:
            return fcivec._whole
        if isinstance(fcivec, Result):
            return CiVector(fcivec._run, fcivec._root)
        if ListedVector.is_record(fcivec):
            return ListedVector.of_record(fcivec)
        if isinstance(fcivec, np.ndarray) and fcivec.dtype.kind == "f" and nelec is not None:
            electrons = self._electrons(nelec)
            shape = [cistring.num_strings(norb, count) for count in electrons]
            if fcivec.size == math.prod(shape):
                return WholeVector(fcivec.reshape(shape), norb, electrons)
        if isinstance(fcivec, list | tuple | np.ndarray | Difference):
            raise InputError(
                "FCIQMCSolver takes one CI vector, such as mc.ci[0], or one real array of "
                "coefficients that fits norb and nelec"
            )
        if self.result is None:
            raise InputError("the solver has not run yet")
        return self._vector(self.result, norb, nelec)

    def _matrices(self, fcivec: Any, norb: Any, nelec: Any) -> Matrices:
        vector = self._vector(fcivec, norb, nelec)
        return vector._matrices() if isinstance(vector, CiVector) else vector

    def _whole_if_any(self, fcivec: Any, norb: Any, nelec: Any) -> WholeVector | None:
        vector = self._vector(fcivec, norb, nelec)
        if isinstance(vector, CiVector):
            return vector._whole
        return vector if isinstance(vector, WholeVector) else None

    def _whole(self, fcivec: Any, norb: Any, nelec: Any) -> WholeVector:
        if whole := self._whole_if_any(fcivec, norb, nelec):
            return whole
        raise InputError(NO_COEFFICIENTS)

    def make_rdm1s(
        self, fcivec: Any = None, norb: Any = None, nelec: Any = None, link_index: Any = None
    ) -> tuple[Matrix, ...]:
        """Returns the one-body density matrices of alpha and beta, each of shape (norb, norb)."""
        return self._matrices(fcivec, norb, nelec).rdm1s()

    def make_rdm1(
        self, fcivec: Any = None, norb: Any = None, nelec: Any = None, link_index: Any = None
    ) -> Matrix:
        """Returns the one-body density matrix, of shape (norb, norb).

        `[p, q]` is `<q+ p>`, summed over spin.
        """
        return np.add(*self._matrices(fcivec, norb, nelec).rdm1s())

    def make_rdm12s(
        self,
        fcivec: Any = None,
        norb: Any = None,
        nelec: Any = None,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple[Any, Any]:
        """Returns the density matrices by spin, as `(alpha, beta), (aa, ab, bb)`.

        Each has the shape and the indices that `make_rdm12` gives.
        """
        matrices = self._matrices(fcivec, norb, nelec).by_spin
        one, two = matrices.one.copy(), matrices.two.copy()
        if not reorder:
            two[::2] = list(map(_unordered, one, two[::2]))
        return tuple(one), tuple(two)

    def make_rdm12(
        self,
        fcivec: Any = None,
        norb: Any = None,
        nelec: Any = None,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple[Matrix, Matrix]:
        """Returns the one-body and the two-body density matrix, summed over spin.

        The first is that of `make_rdm1`. The second has the shape (norb, norb, norb, norb), and its
        `[p, q, r, s]` is `<p+ r+ s q>`, or `<p+ q r+ s>` if `reorder` is false.
        """
        one, two = self._matrices(fcivec, norb, nelec).rdm12()
        return one, two if reorder else _unordered(one, two)

    def make_rdm2(
        self, fcivec: Any = None, norb: Any = None, nelec: Any = None, *more: Any, **given: Any
    ) -> Matrix:
        """Returns the two-body matrix of `make_rdm12`, which a state average averages."""
        return self.make_rdm12(fcivec, norb, nelec, *more, **given)[1]

    def spin_square(
        self, fcivec: Any = None, norb: Any = None, nelec: Any = None
    ) -> tuple[float, float]:
        """Returns `<S^2>`, and the multiplicity 2S + 1 that follows from it."""
        square = self._matrices(fcivec, norb, nelec).spin_square()
        return square, 2 * math.sqrt(max(square + 0.25, 0))

    def energy(
        self, h1e: Any, eri: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> float:
        """Returns `<H>` from the state's density matrices, with no constant added.

        The integrals are as `kernel` takes them, and the energy is in their unit.
        """
        integrals = draft_from_arrays("energy", h1e, eri, norb, nelec, 0.0).integrals
        return BySpin.of(integrals) @ self._matrices(fcivec, norb, nelec).by_spin

    def _leading(self, vector: CiVector | ListedVector | WholeVector) -> Guess:
        if isinstance(vector, WholeVector):
            return Guess(*leading_determinants(vector, TRANSITION_DETERMINANTS))
        if isinstance(vector, ListedVector) or not vector._snapshot.mean_weights:
            raise InputError("a transition matrix needs the states themselves: run them again")
        occupations, weights = vector._mean_determinants(TRANSITION_DETERMINANTS)
        return Guess(occupations, weights / np.linalg.norm(weights))

    def _transition(self, cibra: Any, ciket: Any, norb: Any, nelec: Any) -> tuple[Matrix, ...]:
        bra, ket = (self._vector(each, norb, nelec) for each in (cibra, ciket))
        if bra is ket:
            return self._matrices(cibra, norb, nelec).rdm1s()
        left, right = (self._whole_if_any(each, norb, nelec) for each in (cibra, ciket))
        if left and right and left.sizes == right.sizes:
            return tuple(direct_spin1.trans_rdm1s(left.array, right.array, *left.sizes))
        if isinstance(bra, CiVector) and isinstance(ket, CiVector) and bra._source is ket._source:
            if not np.array_equal(np.asarray(bra.rotation), np.asarray(ket.rotation)):
                raise InputError("a transition matrix needs two roots in the same orbitals")
            if bra._root == ket._root:
                return bra._matrices().rdm1s()
            between = Transition(bra._run, bra._numbers[bra._root], bra._numbers[ket._root])
            return tuple(rotated(matrix, bra.rotation) for matrix in between.rdm1s)
        first, second = self._leading(bra), self._leading(ket)
        sizes = [(g.occupations.shape[-1], *g.occupations[0].sum(axis=1)) for g in (first, second)]
        if sizes[0] != sizes[1]:
            raise InputError(
                "a transition matrix needs two states with the same orbitals, and the same "
                "numbers of alpha and of beta electrons"
            )
        return tuple(transition_densities(first, second))

    def trans_rdm1s(
        self, cibra: Any, ciket: Any, norb: Any = None, nelec: Any = None, link_index: Any = None
    ) -> tuple[Matrix, ...]:
        """Returns the transition matrices of alpha and beta, each as `trans_rdm1` has their sum."""
        return self._transition(cibra, ciket, norb, nelec)

    def trans_rdm1(
        self, cibra: Any, ciket: Any, norb: Any = None, nelec: Any = None, link_index: Any = None
    ) -> Matrix:
        """Returns the one-body transition density matrix, of shape (norb, norb).

        `[p, q]` is `<bra|q+ p|ket>`, summed over spin. Between sampled states of two different runs
        it comes from their leading determinants alone.
        """
        return np.add(*self._transition(cibra, ciket, norb, nelec))

    def _both_whole(self, cibra: Any, ciket: Any, norb: Any, nelec: Any) -> tuple[Any, ...]:
        left, right = (self._whole_if_any(each, norb, nelec) for each in (cibra, ciket))
        if not (left and right):
            raise InputError(
                "FCIQMCSolver samples no two-body transition matrix, which multi-state PDFT and "
                "the couplings of a state average need: use trans_rdm1"
            )
        if left.sizes != right.sizes:
            raise InputError("a transition matrix needs two states of the same space")
        return left.array, right.array, *left.sizes

    def trans_rdm12(
        self,
        cibra: Any,
        ciket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> Any:
        """Returns the one-body and the two-body transition matrix, summed over spin.

        Their shapes are (norb, norb) and (norb, norb, norb, norb). Both states must have been
        solved exactly.
        """
        given = self._both_whole(cibra, ciket, norb, nelec)
        return direct_spin1.trans_rdm12(*given, link_index, reorder)

    def trans_rdm12s(
        self,
        cibra: Any,
        ciket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> Any:
        """Returns the matrices of `trans_rdm12` by spin, as `(alpha, beta), (aa, ab, ba, bb)`."""
        given = self._both_whole(cibra, ciket, norb, nelec)
        return direct_spin1.trans_rdm12s(*given, link_index, reorder)

    def large_ci(
        self,
        fcivec: Any = None,
        norb: Any = None,
        nelec: Any = None,
        tol: float = 0.1,
        return_strs: bool = True,
    ) -> list[tuple[float, Any, Any]]:
        """Lists the determinants whose coefficients are above `tol` in size, or else the largest.

        Returns:
            `(coefficient, alpha, beta)` for each, in the order of PySCF's vector. `alpha` and
            `beta` are binary strings such as `0b111`, or if `return_strs` is false, arrays of the
            occupied orbitals from 0.
        """
        if whole := self._whole_if_any(fcivec, norb, nelec):
            return addons.large_ci(whole.array, *whole.sizes, tol, return_strs)
        try:
            wave = self._vector(fcivec, norb, nelec).wave_function()  # type: ignore[union-attr]
        except InputError as error:  # `analyze` has more to tell, and should go on
            warnings.warn(str(error), stacklevel=2)
            return []
        listed = []
        for k in range(max(int((np.abs(wave.coefficients) > tol).sum()), 1)):
            strings = wave.alpha[k], wave.beta[k]
            bits = [sum(1 << p for p in string.tolist()) for string in strings]
            listed.append(
                (bits, (wave.coefficients[k], *(map(bin, bits) if return_strs else strings)))
            )
        return [entry for _, entry in sorted(listed, key=lambda pair: pair[0])]

    # The rest are PySCF's own, for its second-order and multi-state methods.
    make_rdm123 = _of_whole_vector(direct_spin1.make_rdm123)
    make_rdm123s = _of_whole_vector(direct_spin1.make_rdm123s)
    make_rdm1234 = _of_whole_vector(direct_spin1.make_rdm1234)
    make_rdm1234s = _of_whole_vector(direct_spin1.make_rdm1234s)
    contract_ss = _of_whole_vector(spin_op.contract_ss)

    def gen_linkstr(self, norb: int, nelec: Any, tril: bool = True, spin: int | None = None) -> Any:
        """Returns PySCF's tables of the single excitations of alpha and of beta strings."""
        return direct_spin1.FCISolver.gen_linkstr(self, norb, nelec, tril, spin)

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Any:
        """Returns the integrals times `fac`, in the packed form that `contract_2e` takes.

        With `fac=0.5`, that then gives H times a vector.
        """
        solver = direct_uhf if np.ndim(h1e) == 3 else direct_spin1
        return solver.absorb_h1e(h1e, eri, norb, self._electrons(nelec), fac)

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any) -> Matrix:
        """Returns the diagonal of H in the integrals' unit, with no constant added.

        Its shape is (alpha strings * beta strings,).
        """
        solver = direct_uhf if np.ndim(h1e) == 3 else direct_spin1
        return solver.make_hdiag(h1e, eri, norb, self._electrons(nelec))

    def contract_2e(
        self, eri: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> Matrix:
        """Returns the operator from `absorb_h1e` times a vector, in that vector's shape.

        The vector must be an array, or a state that was solved exactly.
        """
        whole = self._whole(fcivec, norb, nelec)
        solver = direct_uhf if isinstance(eri, tuple | list) else direct_spin1
        return solver.contract_2e(eri, whole.array, *whole.sizes).reshape(np.shape(fcivec))

    @property
    def nevpt_intermediate(self) -> Callable[..., NoReturn] | None:
        """PySCF's NEVPT2 looks for this, and works on the whole vector if it is None.

        For a sampled state it is a function that raises an `InputError`, which names other methods.
        """
        is_sampled = self.result is not None and not self._whole_if_any(None, None, None)
        return _refuse_nevpt2 if is_sampled else None

    _make_dm123 = _refuse_nevpt2

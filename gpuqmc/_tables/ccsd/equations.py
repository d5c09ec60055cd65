"""The residuals of CCSD, with the singles taken into the Hamiltonian (Koch and others, 1994).

The singles turn each filled ket j to J = j + t_j^e e, and each empty bra b to B = b - t_m^b m.
With sums over repeated indices, and P the antisymmetrisers,

    K_ij^pq = <pq||IJ> + <pq||ef> t_ij^ef / 2
    W_jp,me = <mp||eJ> + t_jn^pf <mn||ef> / 2        the second term for an empty p only
    F_pj = h_pJ + K_jm^pm,    F_pe = h_pe - W_mp,me

    R_i^a = F_Ai + t_im^ae F_me - W_in,me t_mn^ea / 2
    R_ij^ab = K_ij^AB + t_mn^ab K_ij^mn / 2
              + P(ij) P(ab) t_im^ae [W_jB,me + (delta_jm F_Be - delta_be F_mj) / 2]

No orbital need be canonical, and no integral with three or four particles is held but the shared.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gpuqmc._tables.ccsd.blocks import (
    ABSENT,
    Diagonal,
    Layout,
    Numbers,
    Pairs,
    Reals,
    Spread,
    at,
    gather,
    multiply,
)
from gpuqmc._tables.ccsd.excitations import Excitations, minors
from gpuqmc._tables.ccsd.integrals import Ladder, Slabs

Matrix = NDArray[np.float64]
NO_CHANGE = 8  # the label of a move that keeps spin and irrep


class Equations:
    """If `mirrored`, flipping all spins changes nothing. Then j is alpha in W and in its products,
    half the rows of K are copies, and each sum over j is completed by its mirror image."""

    def __init__(
        self,
        x: Excitations,
        slabs: Slabs,
        ladder: Ladder,
        one_body: Matrix,
        mirrored: bool,
        spread: Spread,
    ) -> None:
        self._x, self._slabs, self._ladder, self._spread = x, slabs, ladder, spread
        self._one_body, self._mirrored = one_body, mirrored
        holes, particles, labels = x.holes, x.particles, x.labels
        self._free = free = holes[: len(holes) // 2] if mirrored else holes

        # A move from p to q is labelled by what it adds, or in `down` by what it takes away.
        added = 8 + (labels & 8) - (labels[:, None] & 8) + (x.summed & 7)
        taken = np.ascontiguousarray(added.T)
        up, down = (Pairs.product(holes, particles, of) for of in (added, taken))
        up_holes, down_holes = (Pairs.product(holes, holes, of) for of in (added, taken))
        jb, jn = (Pairs.product(free, second, added) for second in (particles, holes))
        pairs = Pairs(x.position[ladder.p], x.position[ladder.q], x.summed, antisymmetric=True)

        def layout(rows: Pairs, columns: Pairs) -> Layout:
            return Layout(rows, columns, x.dtype)

        self._k = k = layout(x.doubles.rows, pairs)  # [ij, pq]
        self._t = layout(up, down)  # [jb, ia] -> t_ji^ba
        self._w, self._w_holes = layout(jb, up), layout(jn, up)  # [jp, me]
        self._ring, self._ring_holes = layout(jb, down), layout(jn, down)  # [jp, ia]
        self._k_ring = layout(jb, down_holes)  # [jb, im] -> K_ij^mb
        self._u = layout(up, up_holes)  # [jb, kn] -> -delta_jk t_n^b
        v = layout(down, up)
        self._half_v = v.blocks(v.filled(lambda n, f, m, e: x.integral(m, n, e, f) / 2))
        self._empty_columns, self._filled_columns = (
            [pairs.place[of.of(label)] for label in range(len(of.spans))]
            for of in (x.doubles.columns, x.doubles.rows)
        )
        self._plan_gathers()

        def diagonal(of: Layout, first: Numbers, second: Numbers, form: str) -> Diagonal:
            xy = x.alike(first, second)
            named = {"x": xy[0][:, None], "y": xy[1][:, None], "m": holes, "e": particles}
            return Diagonal(xy, of.places(*(named[letter] for letter in form)), of)

        self._k_trace = diagonal(k, x.all, holes, "ymxm")
        p, j = (index[:, None] for index in x.alike(x.all, holes))
        self._k_signs = k.signs(j, holes, p, holes)
        self._w_over_holes = diagonal(self._w, particles, particles, "mxmy")
        self._w_over_particles = diagonal(self._w, holes, holes, "yexe")
        self._w_holes_trace = diagonal(self._w_holes, holes, particles, "mxmy")
        self._ring_holes_trace = diagonal(self._ring_holes, holes, particles, "xmmy")
        self._u_diagonal = diagonal(self._u, holes, particles, "mymx")

    def _plan_gathers(self) -> None:
        x, slabs, doubles, k, ring = self._x, self._slabs, self._x.doubles, self._k, self._ring
        self._t_of = gather(
            self._t,
            lambda j, b, i, a: doubles.places(j, i, b, a),
            lambda j, b, i, a: doubles.signs(j, i, b, a),
        )
        self._k_ring_of = gather(
            self._k_ring,
            lambda j, b, i, m: k.places(i, j, m, b),
            lambda j, b, i, m: k.signs(i, j, m, b),
        )
        self._ring_terms = [
            gather(doubles, lambda i, j, a, b: ring.places(j, b, i, a)),
            gather(doubles, lambda i, j, a, b: ring.places(i, a, j, b)),
            gather(doubles, lambda i, j, a, b: ring.places(i, b, j, a)),
            gather(doubles, lambda i, j, a, b: ring.places(j, a, i, b)),
        ]
        # (Jp|rs) is laid out as the slabs are.
        self._dressed_start, self._dressed_size = slabs.starts(x.order[self._free])
        rows, columns = x.own(self._dressed_start[:, None] + slabs.within), x.own(slabs.column)
        rows[len(self._free) :] = ABSENT

        def integrals_of(w: Layout) -> Callable[[Reals], Reals]:
            direct = gather(w, lambda j, p, m, e: at(rows, j, p) + at(columns, m, e))
            exchange = gather(w, lambda j, p, m, e: at(rows, j, m) + at(columns, p, e))
            return lambda dressed: np.subtract(found := direct(dressed), exchange(dressed), found)

        self._w_of, self._w_holes_of = integrals_of(self._w), integrals_of(self._w_holes)

    def residual(self, vector: Reals) -> Reals:
        x = self._x
        t1, t2 = x.parted(vector)
        kets, bras = np.eye(len(t1)) + t1, np.eye(len(t1)) - t1.T  # [j, r] and [b, p]
        doubles, k = self._ladders(kets.astype(x.dtype), t2)
        f_holes = self._one_body @ kets.T + self._k_trace.trace(k, self._k_signs)  # [p, j]
        k_ring = self._k_ring.blocks(self._k_ring_of(k) / 2)
        del k

        w, w_holes = self._dressed_integrals(kets.astype(x.dtype))
        t, w_blocks = self._t.blocks(self._t_of(t2)), self._w.blocks(w)
        self._add(w_blocks, t, self._half_v)
        traces = self._w_over_holes.trace(w) + self._w_holes_trace.trace(w_holes)
        f_particles = self._one_body - self._completed(traces)  # [p, e]
        self._w_over_holes.add(w, bras @ f_particles / 2)
        self._w_over_particles.add(w, -f_holes / 2)

        ring, ring_holes, kronecker = self._ring.zeros(), self._ring_holes.zeros(), self._u.zeros()
        self._u_diagonal.add(kronecker, -t1)
        out, z = self._ring.blocks(ring), self._ring_holes.blocks(ring_holes)
        u = self._u.blocks(kronecker)
        multiply(zip(w_blocks, t, out, strict=True), self._spread, add=False)
        multiply(zip(self._w_holes.blocks(w_holes), t, z, strict=True), self._spread, add=False)
        self._add(out, u, z)
        self._add(out, k_ring, [block.T for block in u[16:] + u[8:16] + u[:8]])

        singles = (bras @ f_holes).T - self._completed(self._ring_holes_trace.trace(ring_holes)) / 2
        kept = self._t.rows.of(NO_CHANGE)
        singles[kept] += t[NO_CHANGE] @ f_particles[kept].astype(x.dtype)
        if self._mirrored:
            singles, doubles = singles / 2, doubles / 2
        for term, sign in zip(self._ring_terms, [np.add] * 2 + [np.subtract] * 2, strict=True):
            sign(doubles, term(ring), out=doubles)
        found = x.joined(singles, doubles)
        return found + found.take(x.mirror) if self._mirrored else found

    def _add(self, out: list[Reals], left: list[Reals], right: list[Reals]) -> None:
        """With as much of `left` as the free holes need, whose pairs come first."""
        blocks = zip(left, right, out, strict=True)
        multiply(((a[: len(c), : len(b)], b, c) for a, b, c in blocks), self._spread, add=True)

    def _completed(self, matrix: Matrix) -> Matrix:
        flip = self._x.flipped
        return matrix + matrix[flip][:, flip] if self._mirrored else matrix

    def _dressed_integrals(self, kets: Reals) -> tuple[Reals, Reals]:
        """<mb||eJ> and <mn||eJ>."""
        x, slabs, products = self._x, self._slabs, []
        dressed = np.empty(self._dressed_size + 1, x.dtype)
        dressed[-1] = 0
        for label in np.unique(x.labels[self._free]):
            j, q = self._free[x.labels[self._free] == label], np.flatnonzero(slabs.labels == label)
            out = slabs.matrix(dressed, self._dressed_start, x.order[j])
            products.append(
                (kets[j][:, x.position[q]], slabs.matrix(slabs.data, slabs.start, q), out)
            )
        multiply(products, self._spread, add=False)
        return self._w_of(dressed), self._w_holes_of(dressed)

    def _ladders(self, kets: Reals, t2: Reals) -> tuple[Reals, Reals]:
        """K_ij^ab + (t_mn^ab + t_m^a t_n^b - t_m^b t_n^a) K_ij^mn / 2, and K."""
        layout, doubles = self._k, self._x.doubles
        k = layout.filled(lambda *ijrs: minors(kets, *ijrs))
        blocks, tau = layout.blocks(k), doubles.blocks(t2.copy())
        for label in doubles.labels:
            tau[label] += blocks[label].take(self._empty_columns[label], axis=1)
            blocks[label][:, self._empty_columns[label]] = tau[label]
        self._apply_ladder(blocks)
        found = doubles.zeros()
        out = doubles.blocks(found)
        for label in doubles.labels:
            out[label][:] = blocks[label].take(self._empty_columns[label], axis=1)
        filled = [b.take(of, axis=1) for b, of in zip(blocks, self._filled_columns, strict=True)]
        self._add(out, filled, tau)
        return found, k

    def _apply_ladder(self, blocks: list[Reals]) -> None:
        layout, flip = self._k, self._x.flipped
        rows: dict[int, slice | Numbers] = dict.fromkeys(layout.labels, slice(None))
        twins = {}
        if self._mirrored:
            rows = {label: slice(None) for label in layout.labels if label < 8}
            for label in (label for label in layout.labels if label >> 3 == 1):
                i, j = layout.rows.of(label)
                rows[label] = kept = np.flatnonzero(i <= flip[j])
                twins[label] = layout.rows.place[flip[j[kept]], flip[i[kept]]]
        given = {label: blocks[label][kept] for label, kept in rows.items()}
        for label, found in self._ladder.apply(given, self._spread).items():
            if label in twins:
                p, q = layout.columns.of(label)
                blocks[label][twins[label]] = found.take(layout.columns.place[flip[q], flip[p]], 1)
            elif self._mirrored:
                blocks[label + 16][:] = found
            blocks[label][rows[label]] = found

"""From target multipliers to the step in x, and from that to the new multipliers."""

from .._native import Reals, invoke, kernel, short
from .._objective.blocks import derive_changes
from .._objective.pieces import Point, of_lone, to_pieces
from .._sparse.rows import multiply
from .._sparse.vectors import add, copy, fill, scale, total
from .solving import solve_system
from .system import System, border_pivot, diagonal_outer, lagrangian_gradient, respond_group, stiffen_pairs


@kernel
def direction(system: System, point: Point, target: Reals, load: float, force: Reals, d: Reals) -> None:
    """The step d that aims at the multipliers `target`, in groups whose sums are to be `load` times w.

    The new multipliers are u = target + v (A d - Δz), and solve G d + Aᵀ u + force = 0 and Σ u = load w + H Δz.
    The force may be empty.
    """
    pieces, v, shifted, rhs = system.pieces, system.v, system.shifted, system.rhs
    fill(rhs[d.size :], 0.0)
    for i in range(system.condensed):
        fall = (load * point.w[i] - target[2 * i] - target[2 * i + 1]) / system.pivot[i]
        shifted[2 * i], shifted[2 * i + 1] = target[2 * i] + fall * v[2 * i], target[2 * i + 1] + fall * v[2 * i + 1]
        system.dz[i] = -fall
    copy(shifted[2 * system.condensed :], target[2 * system.condensed :])
    own, w, pivot, dz = (
        of_lone(pieces, shifted),
        point.w[pieces.lone :],
        system.pivot[pieces.lone :],
        system.dz[pieces.lone :],
    )
    for i in range(own.size):
        own[i], dz[i] = load * w[i], (own[i] - load * w[i]) / pivot[i]
    for i in range(system.condensed, pieces.lone):
        own = shifted[pieces.start[i] : pieces.start[i + 1]]
        residual = load * point.w[i] - total(own)
        if pieces.full and i < pieces.terms:
            rhs[system.node[i]], system.dz[i] = residual, 0.0
        else:
            system.dz[i] = -residual / system.pivot[i]
            add(own, -system.dz[i], v[pieces.start[i] :])
    system.forced = force.size > 0
    copy(system.force[: force.size], force)
    for j in short(0, system.fixed.size):
        system.force[system.fixed[j]] = 0.0
    if not system.precise:  # which forms this sum itself
        lagrangian_gradient(system, shifted, rhs[: d.size])
        add(rhs[: force.size], 1.0, system.force)
    solve_system(system, point, True)
    scale(d, -1.0, system.solution)


@kernel
def _respond(system: System, point: Point, rise: Reals, u: Reals) -> None:
    """The multipliers u = shifted + v (rise - Δz) for the pieces' changes. Adds Δz to `dz`."""
    pieces, v, dz, shifted, paired = system.pieces, system.v, system.dz, system.shifted, 2 * system.condensed
    for i in range(system.condensed):
        dz[i] += (v[2 * i] * rise[2 * i] + v[2 * i + 1] * rise[2 * i + 1]) / system.pivot[i]
        change = v[2 * i] * v[2 * i + 1] * (rise[2 * i] - rise[2 * i + 1]) / system.pivot[i]
        u[2 * i], u[2 * i + 1] = shifted[2 * i] + change, shifted[2 * i + 1] - change
    stiffen_pairs(system, point, rise, u)
    copy(u[paired:], rise[paired:])
    add(dz[pieces.lone :], 1.0, of_lone(pieces, rise))
    fill(of_lone(pieces, u), 0.0)
    for i in range(system.condensed, pieces.lone):
        first, last = pieces.start[i], pieces.start[i + 1]
        if pieces.full and i < pieces.terms:
            dz[i] = -system.solution[system.node[i]]
            for p in short(first, last):
                u[p] = v[p] * (u[p] - dz[i])
        else:
            dz[i] += respond_group(v[first:last], u[first:last], system.pivot[i], diagonal_outer(pieces, point, i))
    for p in range(pieces.start[pieces.groups], u.size):
        u[p] *= v[p]
    add(u[paired:], 1.0, shifted[paired:])


@kernel
def follow(system: System, point: Point, d: Reals, change: Reals, rise: Reals, u: Reals) -> None:
    """After `direction`: the changes J d of the elements and `rise` of the pieces, the new multipliers, and `dz`."""
    if system.precise:
        invoke(system.multiply_precisely, system.low_parts, change)
    else:
        multiply(system.stack.jacobian, d, change)
    for b in short(0, system.wide.size):  # a border's own unknown has the digits that a long product loses
        k = system.wide[b]
        if system.wide_node[b] < 0 and system.coupling[k] != 0 and border_pivot(system, b) < 0:
            change[k] = system.solution[system.partner[k]] / system.coupling[k]
    derive_changes(system.pieces.blocks, change)
    to_pieces(system.pieces, change, d, rise)
    _respond(system, point, rise, u)

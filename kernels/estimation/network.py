"""Linear systems on a network whose edges each carry the difference of two nodes' potentials.

With B the matrix that takes potentials to differences, and a positive stiffness for each edge, ``Bᵀ diag(stiffness) B``
is a grounded Laplacian. Elimination then only adds (as in Grassmann, Taksar and Heyman, 1985), so stiffnesses may span
any range.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, step


class Constraints(NamedTuple):
    """Edge e carries ``potential[upper[e]] - potential[lower[e]]``. Node ``len(reach)`` is the ground, at zero."""

    upper: Array
    lower: Array
    reach: Array  # How many nodes ahead each node is linked, once those before it are eliminated.


class Factors(NamedTuple):
    """``links[n, k]`` joins node n to node n + 1 + k."""

    links: Array
    grounding: Array
    pivots: Array
    potentials: Array


@allocator
def new_factors(network: Constraints) -> Factors:
    nodes = len(network.reach)
    width = 1
    for reach in network.reach:
        width = max(width, reach)
    return Factors(
        links=np.empty((nodes, width)),
        grounding=np.empty(nodes),
        pivots=np.empty(nodes),
        potentials=np.empty(nodes + 1),
    )


@step
def factorise(network: Constraints, stiffness: Array, factors: Factors, stop: Array) -> None:
    links, grounding = factors.links, factors.grounding
    ground = len(grounding)
    for node in range(ground):
        grounding[node] = 0.0
        for k in range(network.reach[node]):
            links[node, k] = 0.0
    for e in range(len(network.upper)):
        first = min(network.upper[e], network.lower[e])
        second = max(network.upper[e], network.lower[e])
        if second == ground:
            grounding[first] += stiffness[e]
        else:
            links[first, second - first - 1] += stiffness[e]

    for node in range(ground):
        own = links[node, : network.reach[node]]
        pivot = grounding[node]
        for link in own:
            pivot += link
        factors.pivots[node] = pivot
        if stop[0]:
            continue
        for k in range(len(own)):
            share = own[k] / pivot
            grounding[node + 1 + k] += share * grounding[node]
            passed_on = own[k + 1 :]
            neighbour = links[node + 1 + k]
            for ahead in range(len(passed_on)):
                neighbour[ahead] += share * passed_on[ahead]


@step
def respond(network: Constraints, factors: Factors, forces: Array) -> None:
    """Replace a force on each edge by the change of its difference: ``B (Bᵀ diag(stiffness) B)⁻¹ Bᵀ forces``."""
    links, potentials = factors.links, factors.potentials
    ground = len(network.reach)
    for node in range(ground + 1):
        potentials[node] = 0.0
    for e in range(len(network.upper)):
        potentials[network.upper[e]] += forces[e]
        potentials[network.lower[e]] -= forces[e]
    potentials[ground] = 0.0

    for node in range(ground):
        share = potentials[node] / factors.pivots[node]
        for k in range(network.reach[node]):
            potentials[node + 1 + k] += share * links[node, k]
    for node in range(ground - 1, -1, -1):
        total = potentials[node]
        for k in range(network.reach[node]):
            total += links[node, k] * potentials[node + 1 + k]
        potentials[node] = total / factors.pivots[node]
    for e in range(len(network.upper)):
        forces[e] = potentials[network.upper[e]] - potentials[network.lower[e]]

"""Where voltage meters help most: each in turn goes where it removes the most variance.

Pseudo-measurements alone leave the voltages with a covariance P = G Gᵀ, where G is their
sensitivity to the injections times the injections' sigmas. A meter at node j takes away
P_j P_jᵀ / (P_jj + σ²). P is never formed: a thin factor F holds its leading modes.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.linalg.blas import dger
from tqdm import tqdm

from helics_mase.analysis.linear import Linearisation, meters_at
from helics_mase.arrays import Floats
from helics_mase.errors import InputError
from helics_mase.estimation.injections import from_ratings
from helics_mase.files.output import cell, replacing
from helics_mase.network.model import Network

MODES = 500  # with no more states than this, F is exact
_LEAST_SIGMA = 1e-5  # below it, rounding in P decides the choice


@dataclass(frozen=True, eq=False)
class Placement:
    """The nodes chosen for new voltage meters, and the accuracy to expect.

    Each sigma is the root mean square, over the primary nodes, of the standard deviation of the
    estimated voltage.

    Attributes:
        nodes: The names of the chosen nodes, best first. The first n are the answer for n meters.
        rms_sigma_pu: For each of `nodes`, the sigma in pu with the existing meters and the new ones
            up to that node.
        existing_sigma_pu: The sigma with the existing meters alone, in pu.
        no_meter_sigma_pu: The sigma with no meters at all, in pu.
    """

    nodes: tuple[str, ...]
    rms_sigma_pu: Floats
    existing_sigma_pu: float
    no_meter_sigma_pu: float


def place_meters(
    network: Network, count: int, existing: Sequence[str] = (), meter_sigma: float = 0.01
) -> Placement:
    """Choose the primary nodes at which new voltage meters help most.

    Each meter in turn goes where it removes the most voltage variance. Every load is taken to be at
    its rating, and known to 50 % of that.

    Args:
        network: The feeder.
        count: How many meters to add.
        existing: Where there are voltage meters already: nodes such as `"701.1"`, or pairs of
            conductors such as `"701.1.2"`.
        meter_sigma: The standard deviation of every meter, new or existing, from 1e-5 to 1 pu.

    Returns:
        The chosen nodes, best first, and the accuracy after each.

    Raises:
        InputError: `count` is not from 1 to the number of primary nodes without a meter, a location
            is unknown, `meter_sigma` is out of range, or the feeder has no load or generator.
    """
    if not _LEAST_SIGMA <= meter_sigma <= 1:
        raise InputError(f"the meters' sigma must be {_LEAST_SIGMA:g} to 1 pu, not {meter_sigma:g}")
    if not len(network.injections.names):
        raise InputError(f"feeder {network.name!r} has no load or generator, so nothing to meter")
    meters_at(network, existing)  # checked apart, so that an error's row is the list's
    nodes = network.nodes[network.primary]
    free = ~np.isin(nodes, [name.lower().removesuffix(".0") for name in existing])
    if not 1 <= count <= free.sum():
        raise InputError(
            f"{count:,} meters were asked for; the number must be 1 to {free.sum():,}, the primary "
            "nodes that have none"
        )
    factor, metered = np.split(_factor(network, [*nodes.tolist(), *existing]), [len(nodes)])
    no_meters = _rms(factor)
    information = np.eye(factor.shape[1]) + metered.T @ metered / meter_sigma**2
    factor = solve_triangular(cholesky(information), factor.T, trans="T").T
    with_existing = _rms(factor)

    chosen, left = [], []
    spread = factor @ (factor.T @ factor)  # P F, so that row j dotted with F's is |P_j|²
    for _ in tqdm(range(count), unit="meter", disable=None, leave=False, delay=1):
        variance = np.einsum("ij,ij->i", factor, factor) + meter_sigma**2
        removed = np.einsum("ij,ij->i", spread, factor) / variance
        best = int(np.argmax(np.where(free, removed, -np.inf)))
        # Potter's update, F ← F (I - β f fᵀ), cannot turn a variance negative.
        f = factor[best] / math.sqrt(variance[best] + meter_sigma * math.sqrt(variance[best]))
        along = factor @ f
        back = factor.T @ along
        spread = _less_outer(spread, along, (2 - f @ f) * back)
        spread = _less_outer(spread, spread @ f, f)
        factor = _less_outer(factor, along, f)
        free[best] = False
        chosen.append(str(nodes[best]))
        left.append(_rms(factor))
    return Placement(tuple(chosen), np.array(left), with_existing, no_meters)


def write_placement(placement: Placement, path: str | os.PathLike[str]) -> None:
    with replacing(path) as stream:
        stream.write("node,rms_sigma_pu\n")
        for node, sigma in zip(placement.nodes, placement.rms_sigma_pu, strict=True):
            stream.write(f"{cell(node)},{sigma:.8f}\n")


def _factor(network: Network, nodes: Sequence[str]) -> Floats:
    """F = G Q, with Q an orthonormal basis of what random sums of the voltages depend on."""
    prior = from_ratings(network.injections)
    linear = Linearisation.at_power_flow(network, prior.pseudo)
    rows, sigma = linear.rows(meters_at(network, nodes)), np.sqrt(prior.variance).reshape(-1, 1)
    if len(sigma) <= MODES:
        return linear.respond(rows, np.diag(sigma.ravel()))
    sums = np.random.default_rng(0).standard_normal((len(nodes), min(MODES, len(nodes))))
    basis = qr(sigma * linear.respond_back(rows, sums), mode="economic")[0]
    return linear.respond(rows, sigma * basis)


def _less_outer(matrix: Floats, column: Floats, row: Floats) -> Floats:
    """In place if `matrix` is in C order: a temporary as large would take most of the time."""
    return dger(-1.0, row, column, a=matrix.T, overwrite_a=True).T


def _rms(factor: Floats) -> float:
    return math.sqrt(np.einsum("ij,ij->", factor, factor) / len(factor))

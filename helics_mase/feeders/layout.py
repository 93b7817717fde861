"""Grow one synthetic 12.47 kV feeder: its buses, its customers, and spans that suit its load."""

from __future__ import annotations

import cmath
import math
import random
from dataclasses import dataclass, replace

KV = 12.47
PHASES = (1, 2, 3)
PHASE_SHARE = {1: 1.12, 2: 1.0, 3: 0.88}  # of the residential load
# Self and mutual impedance in ohm/km: a heavy conductor on the trunk, a light one on laterals.
TRUNK_OHMS = (0.29 + 0.65j, 0.10 + 0.27j)
LATERAL_OHMS = 0.83 + 0.84j
DESIGN_DROP_PU = 0.042  # below the nearest regulator, at rated load with no PV and no capacitor
LEAST_KW = 2500.0
HOUSE_NODES = 4  # both legs, at the transformer and at the far end of the service drop


@dataclass(frozen=True)
class Bus:
    """A primary bus and the span that feeds it. Bus 0 is the substation's; parents come first."""

    parent: int
    phases: tuple[int, ...]
    km: float  # zero where a regulator takes the place of the span
    heading: float  # radians


@dataclass(frozen=True)
class Customer:
    """A service transformer's load: houses on a single-phase bus, a business on a trunk bus."""

    bus: int
    kw: float
    power_factor: float
    pv_kw: float

    @property
    def kvar(self) -> float:
        return self.kw * math.tan(math.acos(self.power_factor))


@dataclass(frozen=True)
class FeederPlan:
    buses: list[Bus]
    customers: list[Customer]
    regulator: int  # the bus on the regulator's output
    capacitors: tuple[int, int]  # the buses of the switched bank and the fixed one


def grow(nodes: int, heading: float, rng: random.Random) -> FeederPlan:
    """A feeder of exactly `nodes` nodes, not counting the substation's bus."""
    main = max(5, nodes // 40)
    regulator = max(2, main // 3)
    buses = _trunk(main, regulator, max(main, nodes // 20), heading, rng)
    trunk = len(buses) - 1
    sites = [main, *rng.sample(range(1, trunk + 1), max(1, nodes // 200))]
    houses = _add_laterals(buses, nodes - 3 * (trunk + len(sites)), rng)

    # A feeder of few houses gets larger businesses, or it would need absurd spans to sag at all.
    house_kw = sum(house.kw for house in houses)
    business_kw = max(0.25 * house_kw, LEAST_KW - house_kw)
    weights = [rng.uniform(0.5, 1.5) for _ in sites]
    customers = houses
    for number, (site, weight) in enumerate(zip(sites, weights, strict=True)):
        kw = business_kw * weight / sum(weights)
        pv_kw = 0.3 * kw if number % 3 == 0 else 0.0
        customers.append(Customer(site, kw, rng.uniform(0.88, 0.94), pv_kw))

    capacitors = (regulator - 1, (regulator + main + 1) // 2)
    return FeederPlan(_stretch(buses, customers), customers, regulator, capacitors)


def _trunk(main: int, regulator: int, total: int, heading: float, rng: random.Random) -> list[Bus]:
    """A three-phase main of buses 1 to `main`, then its branches. Spans are relative so far."""
    buses = [Bus(-1, PHASES, 0.0, heading)]
    for number in range(1, main + 1):
        km = 0.0 if number == regulator else rng.uniform(0.5, 1.5)
        buses.append(Bus(number - 1, PHASES, km, heading + rng.gauss(0, 0.25)))
    while len(buses) <= total:
        parent, side = rng.randint(1, main), _turn(heading, rng)
        for _ in range(min(rng.randint(3, 14), total + 1 - len(buses))):
            buses.append(Bus(parent, PHASES, rng.uniform(0.5, 1.5), side + rng.gauss(0, 0.25)))
            parent = len(buses) - 1
    return buses


def _add_laterals(buses: list[Bus], nodes: int, rng: random.Random) -> list[Customer]:
    """Spend `nodes` on single-phase laterals, added to `buses`, and return their houses."""
    trunk, longest = len(buses) - 1, min(20, max(1, nodes // 20))
    houses: list[Customer] = []
    loading = dict.fromkeys(PHASES, 0.0)
    while nodes:
        phase = min(PHASES, key=loading.__getitem__)
        first, parent, poles = len(buses), rng.randint(1, trunk), rng.randint(1, longest)
        heading = _turn(buses[parent].heading, rng)
        while poles and nodes:
            buses.append(Bus(parent, (phase,), rng.uniform(0.04, 0.12), heading))
            parent, poles, nodes = len(buses) - 1, poles - 1, nodes - 1
            if nodes >= HOUSE_NODES and (not poles or rng.random() < 0.65):
                kw = min(30.0, max(2.0, rng.lognormvariate(math.log(8), 0.5)))
                pv_kw = rng.uniform(3, 8) if rng.random() < 0.15 else 0.0
                houses.append(Customer(parent, kw, rng.uniform(0.93, 0.98), pv_kw))
                loading[phase] += kw / PHASE_SHARE[phase]
                nodes -= HOUSE_NODES
                if rng.random() < 0.2:
                    parent, heading = rng.randint(first, parent), _turn(heading, rng)
    return houses


def _turn(heading: float, rng: random.Random) -> float:
    return heading + rng.choice((-1, 1)) * rng.uniform(1.2, 1.9)


def _stretch(buses: list[Bus], customers: list[Customer]) -> list[Bus]:
    """Scale the trunk's spans until the worst node has the design drop, by the linear model."""
    turn = {phase: cmath.rect(1, -2 * math.pi * (phase - 1) / 3) for phase in PHASES}
    kv = KV / math.sqrt(3)
    amps = [dict.fromkeys(PHASES, 0j) for _ in buses]
    for customer in customers:
        phases = buses[customer.bus].phases
        for phase in phases:
            kva = complex(customer.kw, -customer.kvar) / len(phases)
            amps[customer.bus][phase] += kva / kv * turn[phase]
    for number in range(len(buses) - 1, 0, -1):
        for phase in buses[number].phases:
            amps[buses[number].parent][phase] += amps[number][phase]

    # Per-unit drop since the nearest regulator, apart by where it arose: only the trunk's scales.
    on_trunk = [dict.fromkeys(PHASES, 0.0) for _ in buses]
    on_lateral = [0.0] * len(buses)
    scale = math.inf
    for number, bus in enumerate(buses):
        if not bus.km:
            continue
        for phase in bus.phases:
            current, to_pu = amps[number][phase], bus.km / (1000 * kv * turn[phase])
            drop = on_trunk[bus.parent][phase]
            if bus.phases == PHASES:
                others = sum(amps[number].values()) - current
                drop += ((TRUNK_OHMS[0] * current + TRUNK_OHMS[1] * others) * to_pu).real
            else:
                on_lateral[number] = on_lateral[bus.parent] + (LATERAL_OHMS * current * to_pu).real
            on_trunk[number][phase] = drop
            if drop > 0:
                scale = min(scale, (DESIGN_DROP_PU - on_lateral[number]) / drop)
    return [replace(bus, km=bus.km * scale) if bus.phases == PHASES else bus for bus in buses]

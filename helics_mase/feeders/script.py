"""A synthetic feeder's equipment, sized and written as OpenDSS commands."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator

from helics_mase.feeders.layout import KV, LATERAL_OHMS, PHASES, TRUNK_OHMS, Customer, FeederPlan

HOUSE_KVA = (10, 15, 25, 37.5, 50, 75)
BUSINESS_KVA = (75, 150, 300, 500, 750, 1000, 1500, 2000, 2500, 3750)
REGULATION = "winding=2 vreg=124 band=2 ptratio=60"
CONSTANT_POWER = "vminpu=0.8 vmaxpu=1.2"
DROP_KM = 0.025


def codes() -> Iterator[str]:
    """The conductors and the pole-top transformers that every feeder shares."""
    own, mutual = TRUNK_OHMS
    positive, zero = own - mutual, own + 2 * mutual
    yield (
        f"New Linecode.trunk nphases=3 units=km r1={positive.real:g} x1={positive.imag:g} "
        f"r0={zero.real:g} x0={zero.imag:g} c1=11 c0=5"
    )
    yield (
        f"New Linecode.lateral nphases=1 units=km rmatrix=[{LATERAL_OHMS.real}] "
        f"xmatrix=[{LATERAL_OHMS.imag}] cmatrix=[7]"
    )
    yield (
        "New Linecode.triplex nphases=2 units=km rmatrix=[0.75|0.35 0.75] "
        "xmatrix=[0.5|0.39 0.5] cmatrix=[0|0 0]"
    )
    for kva in HOUSE_KVA:
        yield (
            f"New XfmrCode.pole{int(kva)} phases=1 windings=3 kvs=[7.2 0.12 0.12] "
            f"kvas=[{kva} {kva} {kva}] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 "
            "%noloadloss=0.2 %imag=0.5"
        )


def substation_transformer(bus: str, kw: float) -> Iterator[str]:
    """A transformer from the source to `bus`, with a tap changer, for a load of `kw`."""
    kva = 2500 * math.ceil(kw / 0.6 / 2500)
    yield (
        f"New Transformer.{bus} buses=[source {bus}] conns=[delta wye] kvs=[115 {KV}] "
        f"kvas=[{kva} {kva}] xhl=8 %loadloss=0.6"
    )
    yield f"New RegControl.{bus} transformer={bus} {REGULATION} delay=30"


def feeder(layout: FeederPlan, name: str, head: str) -> Iterator[str]:
    """Everything below the substation bus `head`. Bus 7 of feeder f1 is `f1_7`."""
    for number, bus in enumerate(layout.buses[1:], 1):
        here, parent = f"{name}_{number}", f"{name}_{bus.parent}" if bus.parent else head
        if number == layout.regulator:
            yield from _regulator(parent, here)
            continue
        code, nodes = ("trunk", "") if bus.phases == PHASES else ("lateral", f".{bus.phases[0]}")
        yield (
            f"New Line.{here} linecode={code} bus1={parent}{nodes} bus2={here}{nodes} "
            f"length={bus.km:.4f} units=km"
        )
    for number, customer in enumerate(layout.customers, 1):
        phases = layout.buses[customer.bus].phases
        primary, own = f"{name}_{customer.bus}", f"{name}_c{number}"
        if phases == PHASES:
            yield from _business(customer, primary, own)
        else:
            yield from _houses(customer, f"{primary}.{phases[0]}", own)

    kvar = 150 * max(1, round(0.2 * sum(customer.kvar for customer in layout.customers) / 150))
    switched, fixed = (f"{name}_{number}" for number in layout.capacitors)
    for site in (switched, fixed):
        yield f"New Capacitor.{site} bus1={site} kv={KV} kvar={kvar}"
    # The dead band is wider than the bank, so that switching cannot undo itself.
    yield (
        f"New CapControl.{switched} capacitor={switched} element=Line.{switched} type=kvar "
        f"on={0.9 * kvar:g} off={-0.5 * kvar:g} delay=90 delayoff=90"
    )


def coordinates(layout: FeederPlan, name: str) -> Iterator[str]:
    """Rows of bus, x and y, in metres from the substation."""
    places = [0j]
    for number, bus in enumerate(layout.buses[1:], 1):
        places.append(places[bus.parent] + cmath.rect(1000 * bus.km, bus.heading))
        yield _row(f"{name}_{number}", places[-1])
    for number, customer in enumerate(layout.customers, 1):
        bus, place = layout.buses[customer.bus], places[customer.bus]
        if bus.phases != PHASES:
            yield _row(f"{name}_c{number}x", place)
        yield _row(f"{name}_c{number}", place + 1j * cmath.rect(1000 * DROP_KM, bus.heading))


def _row(bus: str, place: complex) -> str:
    return f"{bus},{place.real:.0f},{place.imag:.0f}"


def _regulator(parent: str, bus: str) -> Iterator[str]:
    for phase in PHASES:
        unit = f"{bus}_reg{phase}"
        yield (
            f"New Transformer.{unit} phases=1 bank={bus} buses=[{parent}.{phase} {bus}.{phase}] "
            "kvs=[7.2 7.2] kvas=[2500 2500] xhl=0.1 %loadloss=0.02"
        )
        yield f"New RegControl.{unit} transformer={unit} {REGULATION} delay=60"


def _business(customer: Customer, primary: str, name: str) -> Iterator[str]:
    kva = _size(customer, BUSINESS_KVA)
    yield (
        f"New Transformer.{name} buses=[{primary} {name}] conns=[delta wye] kvs=[{KV} 0.48] "
        f"kvas=[{kva} {kva}] xhl=5 %loadloss=0.9 %noloadloss=0.15 %imag=0.5"
    )
    yield from _load_and_pv(customer, name, f"phases=3 bus1={name} kv=0.48")


def _houses(customer: Customer, primary: str, name: str) -> Iterator[str]:
    code = f"pole{int(_size(customer, HOUSE_KVA))}"
    yield f"New Transformer.{name} xfmrcode={code} buses=[{primary} {name}x.1.0 {name}x.0.2]"
    yield (
        f"New Line.{name} linecode=triplex bus1={name}x.1.2 bus2={name}.1.2 "
        f"length={DROP_KM} units=km"
    )
    yield from _load_and_pv(customer, name, f"phases=2 bus1={name}.1.2 kv=0.208")


def _load_and_pv(customer: Customer, name: str, where: str) -> Iterator[str]:
    yield f"New Load.{name} {where} kw={customer.kw:.2f} kvar={customer.kvar:.2f} {CONSTANT_POWER}"
    if customer.pv_kw:
        yield (
            f"New PVSystem.{name} {where} pmpp={customer.pv_kw:.1f} kva={1.1 * customer.pv_kw:.1f} "
            f"irradiance=0.8 {CONSTANT_POWER}"
        )


def _size(customer: Customer, sizes: tuple[float, ...]) -> float:
    """The smallest standard transformer that the load fills to 60 % at most."""
    return next(kva for kva in sizes if customer.kw <= 0.6 * kva)

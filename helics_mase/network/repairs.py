"""Circuits that OpenDSS accepts and then solves wrongly, put right before a solve."""

from __future__ import annotations

from dss import IDSS

_IMPEDANCE = 2  # a load's model


def tune_sources(dss: IDSS) -> str:
    """With no source at the solution's frequency every voltage is zero. Says what was changed."""
    circuit = dss.ActiveCircuit
    theirs, solved = [source.Frequency for source in circuit.Vsources], circuit.Solution.Frequency
    if not theirs or solved in theirs:
        return ""
    dss.Text.Command = "get basefrequency"
    hertz = circuit.Solution.Frequency = float(dss.Text.Result)
    if hertz not in theirs:
        dss.Text.Command = f"batchedit vsource..* frequency={hertz} basefreq={hertz}"
    return (
        f"the source's frequency is {theirs[0]:g} Hz and the solution's {solved:g} Hz, so both are "
        f"taken as {hertz:g} Hz; to choose, put 'Set DefaultBaseFrequency' before 'New Circuit'"
    )


def allocate_fixed_kvar(dss: IDSS) -> str:
    """Allocation misses the kvar of the models that fix it, until the load is edited."""
    loads = dss.ActiveCircuit.Loads
    missed = {x.Name: x.Model for x in loads if x.Model in (6, 7) and (x.xfkVA or x.kwh)}
    for name, model in missed.items():
        dss.Text.Command = f'edit "Load.{name}" model={model}'
    names = ", ".join(f"Load.{name}" for name in list(missed)[:5])
    return names and f"OpenDSS keeps the earlier kvar of {names}; here it follows the allocation"


def clear_opened_loads(dss: IDSS) -> None:
    """An opened load goes on injecting its last correction current, or uninitialised memory.

    A closed impedance needs no correction, so each is made one while the currents are computed.
    """
    circuit = dss.ActiveCircuit
    element, loads = circuit.ActiveCktElement, circuit.Loads
    opened = {}
    for load in loads:
        if conductors := [n + 1 for n in range(element.NumConductors) if element.IsOpen(1, n + 1)]:
            opened[load.Name], load.Model = (load.Model, conductors), _IMPEDANCE
            for conductor in conductors:
                element.Close(1, conductor)
    circuit.Solution.SolveDirect()
    dss.YMatrix.GetPCInjCurr()
    for name, (model, conductors) in opened.items():
        loads.Name = name
        loads.Model = model
        for conductor in conductors:
            element.Open(1, conductor)

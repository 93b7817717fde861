"""Circuits that OpenDSS accepts and then solves wrongly, put right before a solve."""

from __future__ import annotations

from helics_mase.network.opendss import OpenDSSDirect

_IMPEDANCE = 2  # a load's model


def tune_sources(dss: OpenDSSDirect) -> str:
    """With no source at the solution's frequency every voltage is zero. Says what was changed."""
    theirs, solved = [source.Frequency() for source in dss.Vsources], dss.Solution.Frequency()
    if not theirs or solved in theirs:
        return ""
    dss.Text.Command("get basefrequency")
    hertz = float(dss.Text.Result())
    dss.Solution.Frequency(hertz)
    if hertz not in theirs:
        dss.Text.Command(f"batchedit vsource..* frequency={hertz} basefreq={hertz}")
    return (
        f"the source's frequency is {theirs[0]:g} Hz and the solution's {solved:g} Hz, so both are "
        f"taken as {hertz:g} Hz; to choose, put 'Set DefaultBaseFrequency' before 'New Circuit'"
    )


def allocate_fixed_kvar(dss: OpenDSSDirect) -> str:
    """Allocation misses the kvar of the models that fix it, until the load is edited."""
    loads = dss.Loads
    missed = {x.Name(): x.Model() for x in loads if x.Model() in (6, 7) and (x.XfkVA() or x.kWh())}
    for name, model in missed.items():
        dss.Text.Command(f'edit "Load.{name}" model={model}')
    names = ", ".join(f"Load.{name}" for name in list(missed)[:5])
    return names and f"OpenDSS keeps the earlier kvar of {names}; here it follows the allocation"


def clear_opened_loads(dss: OpenDSSDirect) -> None:
    """An opened load goes on injecting its last correction current, or uninitialised memory.

    A closed impedance needs no correction, so each is made one while the currents are computed.
    """
    element, loads = dss.CktElement, dss.Loads
    opened = {}
    for load in loads:
        if conductors := [
            n + 1 for n in range(element.NumConductors()) if element.IsOpen(1, n + 1)
        ]:
            opened[load.Name()] = load.Model(), conductors
            load.Model(_IMPEDANCE)
            for conductor in conductors:
                element.Close(1, conductor)
    dss.Solution.SolveDirect()
    dss.YMatrix.GetPCInjCurr()
    for name, (model, conductors) in opened.items():
        loads.Name(name)
        loads.Model(model)
        for conductor in conductors:
            element.Open(1, conductor)

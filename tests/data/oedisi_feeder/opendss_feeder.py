"""An OpenDSS feeder that speaks OEDISI's types. It uses nothing of helics_mase."""

from collections import defaultdict

import numpy as np
import opendssdirect
from oedisi.types import data_types as types


class Feeder:
    def __init__(self, path, *commands):
        self.dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowEditor(False)
        dss(f'redirect "{path}"')
        self.solve(*commands, "set mode=snapshot tolerance=1e-9 maxiterations=200")
        dss("set controlmode=off")
        self.ids = self._order[1:]
        self.base = np.array([self._base(name) for name in self.ids])
        self.rated = {load.Name(): (load.kW(), load.kvar()) for load in dss.Loads}
        self.slack = []
        for source in dss.Vsources:
            self.slack += self._nodes()[: source.Phases()]

    def _base(self, node):
        self.dss.Circuit.SetActiveBus(node)
        return 1000 * self.dss.Bus.kVBase()

    def _nodes(self):
        """The active element's node on each conductor; None is ground."""
        return [self._order[number] for number in self.dss.CktElement.NodeRef()]

    def _each(self, *classes):
        for name in self.dss.Circuit.AllElementNames():
            self.dss.Circuit.SetActiveElement(name)
            if name.split(".")[0] in classes and self.dss.CktElement.Enabled():
                yield name

    def _powers(self):
        """Equipment, node and kVA consumed, for all that the admittance leaves out."""
        for name in self._each("Load", "Generator", "PVSystem", "Storage", "Capacitor", "Isource"):
            powers = np.array(self.dss.CktElement.Powers()).view(complex)
            yield from ((name, n, s) for n, s in zip(self._nodes(), powers, strict=True) if n)

    def _admittance(self):
        y = defaultdict(complex)
        for _ in self._each("Line", "Transformer", "AutoTrans", "Reactor"):
            nodes = self._nodes()
            values = np.array(self.dss.CktElement.YPrim()).view(complex).reshape(len(nodes), -1)
            for (row, column), value in np.ndenumerate(values):
                if nodes[row] and nodes[column]:
                    y[nodes[row], nodes[column]] += value
        return y

    def solve(self, *commands):
        for command in commands:
            self.dss(command)
        self.dss.Solution.Solve()
        assert self.dss.Solution.Converged()
        self._order = [None, *map(str.upper, self.dss.Circuit.YNodeOrder())]

    def scramble(self, rng, level=0.5):
        """Put each load at its own share of its rating."""
        for load in self.dss.Loads:
            kw, kvar = np.multiply(self.rated[load.Name()], level * rng.uniform(0.5, 1.5))
            load.kW(kw)
            load.kvar(kvar)
        self.solve()

    def topology(self, dense=False):
        y = self._admittance()
        if dense:
            rows = [[(y[a, b].real, y[a, b].imag) for b in self.ids] for a in self.ids]
            admittance = types.AdmittanceMatrix(admittance_matrix=rows, ids=self.ids)
        else:
            admittance = types.AdmittanceSparse(
                from_equipment=[a for a, _ in y],
                to_equipment=[b for _, b in y],
                admittance_list=[(value.real, value.imag) for value in y.values()],
            )
        rows = list(self._powers())
        where = {"equipment_ids": [row[0] for row in rows], "ids": [row[1] for row in rows]}
        made = -np.array([row[2] for row in rows], complex)
        edges = [(name, *self.dss.CktElement.BusNames()[:2]) for name in self._each("Transformer")]
        return types.Topology(
            admittance=admittance,
            injections=types.Injection(
                power_real=types.PowersReal(values=made.real, **where),
                power_imaginary=types.PowersImaginary(values=made.imag, **where),
            ),
            incidences=types.IncidenceList(
                ids=[edge[0] for edge in edges],
                from_equipment=[edge[1] for edge in edges],
                to_equipment=[edge[2] for edge in edges],
                equipment_type=["Transformer"] * len(edges),
            ),
            base_voltage_magnitudes=types.VoltagesMagnitude(values=self.base, ids=self.ids),
            base_voltage_angles=types.VoltagesAngle(values=np.angle(self.volts()), ids=self.ids),
            slack_bus=self.slack,
        )

    def volts(self):
        values = np.array(self.dss.Circuit.YNodeVArray()).view(complex)
        by_name = dict(zip(self._order[1:], values, strict=True))
        return np.array([by_name[name] for name in self.ids])

    def readings(self, voltage_ids, power_ids, time=None):
        """Voltages and each node's total power, without noise."""
        volts, drawn = dict(zip(self.ids, np.abs(self.volts()), strict=True)), defaultdict(complex)
        for _, node, power in self._powers():
            drawn[node] += power
        for _ in self._each("Vsource"):
            powers = np.array(self.dss.CktElement.Powers()).view(complex)
            for node, power in zip(self._nodes(), powers, strict=True):
                drawn[node] += power
        power = np.array([drawn[name] for name in power_ids], complex)
        where = {"ids": power_ids, "equipment_ids": [n.split(".")[0] for n in power_ids]}
        return (
            types.VoltagesMagnitude(
                values=[volts[name] for name in voltage_ids], ids=voltage_ids, time=time
            ),
            types.PowersReal(values=power.real, time=time, **where),
            types.PowersImaginary(values=power.imag, time=time, **where),
        )

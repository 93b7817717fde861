"""OpenDSS as a function from powers to voltages."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.errors import ConvergenceError, InputError, MaseWarning
from helics_mase.network.circuit import Circuit
from helics_mase.network.engine import solve
from helics_mase.network.model import GROUND, Network
from helics_mase.network.neutrals import without_return
from helics_mase.network.opendss import DSSException, ffi
from helics_mase.network.switching import open_disabled_ties
from helics_mase.simulation.batch import Batch

_WHOLE_MATRIX = 2
_SMOOTH = 1e-3  # a larger relative change of the voltages is a jump, and will not go on
_FIXED, _EXTERNAL = 1, 3  # a status, and a battery's dispatch mode
_CLASSES = ("Load", "Generator", "PVSystem", "Storage")


class Engine:
    """Sets the powers of a circuit's elements and solves it. Each keeps its own voltage model.

    `names` stand in for the network's injection elements, where the circuit has others.
    """

    def __init__(
        self,
        circuit: Circuit,
        network: Network,
        tolerance_pu: float = 1e-5,
        names: Sequence[str] | None = None,
    ) -> None:
        self.circuit, self._network = circuit, network
        self._solution = circuit.dss.Solution
        self._solution.Convergence(tolerance_pu)
        self._timed = False
        # What OpenDSS must be given for a load to draw a kW of the network's.
        drawn = network.injections.drawn if names is None else np.ones(len(names))
        self._per_kw = np.divide(1, drawn, out=np.zeros_like(drawn), where=drawn > 0)[:, None]
        open_disabled_ties(circuit)
        names = network.injections.names.tolist() if names is None else names
        self._classes: dict[str, tuple[Ints, Batch]] = {}
        try:
            for kind in _CLASSES:
                if rows := [row for row, name in enumerate(names) if name.startswith(kind + ".")]:
                    self._classes[kind] = np.array(rows), Batch(circuit, (names[r] for r in rows))
            self._all = Batch(circuit, names)
        except KeyError as missing:
            raise self._mismatch(missing) from None
        # A network's ratings already hold the multipliers and the growth. Dispatch needs them.
        for kind in ("Load", "Generator"):
            if kind in self._classes:
                self._classes[kind][1].choose("Status", _FIXED)
        if self._solution.Year():
            growth = 1 + self._solution.PctGrowth() / 100
            self._solution.LoadMult(
                self._solution.LoadMult() * growth ** (self._solution.Year() - 1)
            )
            self._solution.Year(0)
        self._dispatched = np.zeros(0)
        if "Generator" in self._classes:
            self._dispatched = self._classes["Generator"][1].get("DispValue")
            self._classes["Generator"][1].set({"DispValue": 0.0})
        self._given = np.full((len(names), 2), np.nan)
        if "Storage" in self._classes:  # its idle losses, set as a power, would make it charge
            batteries = self._classes["Storage"][0]
            self._given[batteries] = network.injections.rated[batteries]
        self._names = np.array(names, str)
        self._dispatches_itself = np.ones(len(names), bool)
        self._tripped: list[Batch] = []
        self._pmpp = self._classes["PVSystem"][1].get("Pmpp") if "PVSystem" in self._classes else 0
        self._order: Ints | None = None
        self._volts = 1000 * network.base_kv
        self._cold = True
        self._earlier: Floats | None = None

    def follow_time(self, mode: str) -> None:
        """Step in OpenDSS's daily, yearly or duty mode, so that it moves what is not set here:
        batteries, dispatched generators, the panels' temperature and current sources.
        """
        dss, controls = self.circuit.dss, self._solution.ControlMode()
        dss.Text.Command(f"set mode={mode} number=1 sampleenergymeters=no")
        self._solution.ControlMode(controls)
        self._timed = True
        if "Generator" in self._classes:
            self._classes["Generator"][1].set({"DispValue": self._dispatched})
        if "PVSystem" in self._classes:
            self._classes["PVSystem"][1].drop_shapes()

    def end_step(self) -> None:
        """Update the batteries' charge and the inverter controls' memory."""
        if not self._timed:  # a time mode does it as it solves
            self.circuit.dss.Circuit.EndOfTimeStepUpdate()

    def restart(self) -> None:
        """Start the next solve afresh: after switching, old voltages would linger in islands."""
        self._cold = True

    def set_powers(self, power: Floats) -> None:
        """Set (E, 2) kW and kvar, in each element's own sign. NaN leaves a value to OpenDSS.

        A PV system's kW is its panels' output, before the inverter's losses and limits.
        """
        for kind, (rows, batch) in self._classes.items():
            given = power.take(rows, axis=0)
            if kind == "Load":
                given = given * self._per_kw[rows]
                batch.set({"kW": given[:, 0], "kvar": given[:, 1]}, refresh=self._cold)
                continue
            # Setting a power again would undo what the element's own controller has done.
            same = ((given == self._given[rows]) | np.isnan(given)).all(axis=1)
            if same.all():
                continue
            kw, kvar = np.where(same, np.nan, given.T)
            if kind == "Storage":  # one that is given its kW no longer dispatches itself
                kw[kw == self._given[rows, 0]] = np.nan
                for row in rows[~np.isnan(kw) & self._dispatches_itself[rows]].tolist():
                    Batch(self.circuit, [str(self._names[row])]).choose("DispMode", _EXTERNAL)
                    self._dispatches_itself[row] = False
            self._given[rows] = given
            if kind == "PVSystem":
                columns = {"Irradiance": kw / np.maximum(self._pmpp, 1e-12), "kvar": kvar}
            else:
                columns = {"kW": kw, "kvar": kvar}
            if kind == "Generator":  # OpenDSS resets these limits whenever a power is set
                columns |= {name: batch.get(name) for name in ("Maxkvar", "Minkvar")}
            batch.set(columns, refresh=self._cold)

    def anticipate(self) -> None:
        """Start the next solve where the last two point to, which saves iterations in a series."""
        if self._cold:
            return
        volts = self._node_volts().view(float)
        earlier, self._earlier = self._earlier, volts.copy()
        if earlier is not None and self._solution.ControlIterations() <= 1:
            change = volts - earlier
            if change @ change < _SMOOTH**2 * (volts @ volts):
                volts += change

    def solve(self) -> Complexes:
        """Per-unit voltages in the network's node order."""
        try:
            if not self._attempt(self._cold) and not self._attempt(True):
                cause = without_return(self._network)
                raise ConvergenceError(
                    f"OpenDSS's power flow did not converge in {self._solution.MaxIterations()} "
                    f"iterations; {cause or 'the feeder probably cannot carry these powers'}"
                )
        except DSSException as error:
            message = " ".join(error.args[1].split())
            raise ConvergenceError(f"OpenDSS cannot solve the power flow: {message}") from None
        return self.voltage()

    def voltage(self) -> Complexes:
        """The last solution."""
        dss = self.circuit.dss
        if self._order is None:
            place = {name.lower(): n + 1 for n, name in enumerate(dss.Circuit.YNodeOrder())}
            try:
                self._order = np.array([place[node] for node in self._network.nodes.tolist()])
            except KeyError as missing:
                raise self._mismatch(missing) from None
        voltage = self._node_volts().take(self._order)
        voltage.real /= self._volts
        voltage.imag /= self._volts
        return voltage

    def powers(self) -> Floats:
        """(E, 2) kW and kvar that the elements really draw or deliver, in their own sign."""
        own = self._all.total_powers() * -self._network.injections.sign
        return own.view(float).reshape(-1, 2)

    def _node_volts(self) -> Complexes:
        """OpenDSS's own array, with ground first. It moves when the matrix is rebuilt."""
        dss = self.circuit.dss
        size = 16 * (dss.Circuit.NumNodes() + 1)
        return np.frombuffer(ffi.buffer(dss.YMatrix.VVector(), size), complex)

    def _attempt(self, cold: bool) -> bool:
        self._cold = True  # stays so after a failure
        if cold:
            for source in self._tripped:
                source.choose("Enabled", 1)
            self._solve_linear()
            self._trip_dead_sources()
        if self._timed:  # OpenDSS moves the clock on before it solves
            self._solution.Seconds(self._solution.Seconds() - self._solution.StepSize())
        solve(self.circuit.dss)
        self._cold = not self._solution.Converged()
        return not self._cold

    def _solve_linear(self) -> None:
        self._order = self._earlier = None
        self._solution.BuildYMatrix(_WHOLE_MATRIX, True)
        self._solution.SolveDirect()

    def _trip_dead_sources(self) -> None:
        """Disable generators and inverters in dead islands; some would divide by their voltage."""
        injections = self._network.injections
        dead = np.zeros(len(self._network.nodes) + 1, bool)
        wired = self._network.branches.node[self._network.branches.node != GROUND]
        dead[wired] = self.voltage()[wired] == 0
        on_dead = dead[injections.leg_nodes].any(axis=1)
        cut_off = injections.leg_element[on_dead]
        names = {name for name in self._names[cut_off].tolist() if not name.startswith("Load.")}
        if partly := sorted(names.intersection(self._names[injections.leg_element[~on_dead]])):
            cause = f"the simulation trips {', '.join(partly[:5])} on losing a phase"
            warnings.warn(
                f"{self.circuit.path}: unlike OpenDSS, {cause}", MaseWarning, stacklevel=2
            )
        self._tripped = [Batch(self.circuit, [name]) for name in names]
        for source in self._tripped:
            source.choose("Enabled", 0)
        if names:
            self._solve_linear()

    def _mismatch(self, missing: KeyError) -> InputError:
        cause = f"the feeder no longer has {missing.args[0]}; run `helics-mase build`"
        return InputError(cause, self.circuit.path)

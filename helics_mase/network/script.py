"""Run a feeder's script line by line, passing OpenDSS only what shapes the circuit.

The engine never opens a script itself and never learns the feeder's folder: it works in a scratch
folder, where each data file is copied for the one command that reads it.
"""

from __future__ import annotations

import re
import shutil
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from helics_mase import limits
from helics_mase.errors import InputError, MaseWarning, unknown
from helics_mase.files.text import read_text, too_large
from helics_mase.network import paths, repairs, shape_data, syntax
from helics_mase.network.bases import dead_buses
from helics_mase.network.engine import message, solve
from helics_mase.network.opendss import DSSException, OpenDSSDirect
from helics_mase.network.syntax import Parameter, join

# Commands that reach the engine as they are. Those neither here nor in `Script._command` only
# report, plot, write or step through time, and are skipped.
_PASSED = {
    *("select", "enable", "disable", "open", "close", "remove", "var", "reset", "init", "buildy"),
    *("makebuslist", "reprocessbuses", "makeposseq", "reduce", "reconductor"),
    *("allocateloads", "setloadandgenkv", "setbusxy"),
}
# Options that write files, outlive the engine, start threads, or leave the power flow.
_SKIPPED_OPTIONS = {
    *("editor", "tracecontrol", "demandinterval", "diverbose", "overloadreport", "log"),
    *("voltexceptionreport", "recorder", "querylog", "showexport", "showreports", "casename"),
    *("registryupdate", "dssvisualizationtool", "activeactor", "cpu", "parallel", "loadmodel"),
    *("concatenatereports", "coverage", "num_subcircuits", "adiakoptics", "linkbranches"),
    "usemylinkbranches",
}
# Classes with a property that reads a file, writes one, or loads a library.
_SHAPES = {"loadshape", "tshape", "priceshape", "growthshape", "xycurve", "spectrum"}
_WATCHED = _SHAPES | {
    *("generator", "pvsystem", "storage", "indmach012", "capcontrol", "regcontrol"),
    *("energymeter", "monitor", "invcontrol"),
}
_FILES = {"csvfile", "pqcsvfile", "sngfile", "dblfile"}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_SKIPPED_PROPERTIES = {"debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata"}

_PLAIN_EDIT = re.compile(r"(?:new|edit)[ \t]+(?:object=)?\"?(\w+)\.|~[ \t]", re.IGNORECASE)
_ARRAY_FILE = re.compile(r"\s*(file|sng\w*|dbl\w*)\s*=", re.IGNORECASE)
_REDEFINED = 266  # the engine's error number


class ShapesNeeded(Exception):
    """A shape is in kW, and so rates its loads: the script must run with its shapes."""


class Script:
    """The state of one script's run: where it is, and what it has read and asked for."""

    def __init__(
        self, dss: OpenDSSDirect, scratch: Path, shapes: bool, warned: Iterable[str] = ()
    ) -> None:
        self.files: dict[Path, None] = {}  # in the order read
        self.lists_bases = False
        self.unbased: set[str] = set()  # dead when bases were calculated, so theirs is arbitrary
        self._dss, self._scratch = dss, scratch
        self._commands, self._options = syntax.commands_and_options()
        self._folder = Path()
        self._stack: list[Path] = []
        self._line = self._runs = self._copies = 0
        self._class = ""  # of the element that `~` continues
        self._snapshot, self._cleared = True, False
        self._solved = self._opened_load = self._allocated = False
        self._shapes, self.warned = shapes, set(warned)
        dss.Basic.DataPath(str(scratch))

    def run(self, path: Path) -> None:
        text = read_text(path, limits.MAX_SCRIPT_BYTES).replace("\xa0", " ")
        self.files[path] = None
        self._stack.append(path)
        self._folder = path.parent
        for number, line in syntax.statements(text):
            self._line = number
            try:
                if self._cleared:
                    self._clear()
                self._define(line)
            except DSSException as error:
                raise self._error(f"OpenDSS says: {message(error)}") from None
        if len(self._stack) > 1:  # the master stays, for warnings about the circuit as a whole
            self._stack.pop()

    def repair(self) -> None:
        """Before a solve, mend what OpenDSS would get wrong without a word."""
        if cause := repairs.tune_sources(self._dss):
            self._warn("frequency", cause)
        if self._opened_load:
            repairs.clear_opened_loads(self._dss)
        if self._allocated and (cause := repairs.allocate_fixed_kvar(self._dss)):
            self._warn("allocated", cause)
        self._opened_load = self._allocated = False

    def _clear(self) -> None:
        self._dss.Text.Command("clear")
        self._snapshot, self._cleared = True, False
        self.lists_bases, self.unbased, self._class = False, set(), ""
        self._solved = self._opened_load = self._allocated = False

    def _define(self, line: str) -> None:
        try:
            self._statement(line)
        except DSSException as error:
            if error.args[0] != _REDEFINED:
                raise
            # OpenDSS on Windows warns and edits the element; this engine would drop the line.
            _, element, *rest = syntax.parameters(line)
            self._warn("redefined", f"{element.value} is defined twice; read as an edit")
            self._statement(f"edit {join([element, *rest])}")

    def _statement(self, line: str) -> None:
        # Nearly every line defines a plain element, and need not be taken apart.
        if plain := _PLAIN_EDIT.match(line):
            self._class = (plain[1] or self._class).lower()
            if self._class and self._class not in _WATCHED and not _may_name_file(line):
                self._dss.Text.Command(line)
                return
        items = [self._expand(item) for item in syntax.parameters(line)]
        if not items:
            return
        self._copies = 0
        first, *rest = items
        if first.name:  # Class.name.property=value
            target, _, name = first.name.rpartition(".")
            rest.insert(0, Parameter(name, first.raw))
            self._edit(
                [Parameter("", "edit"), Parameter("", f'"{target}"')] if target else [], rest
            )
        elif command := self._commands.meaning.get(first.value.lower()):
            self._command(command, rest)
        else:
            raise self._error(unknown("command", first.value[:80], self._commands.names))

    def _command(self, command: str, items: list[Parameter]) -> None:
        verb = Parameter("", command)
        match command:
            case "new" | "edit" | "batchedit":
                self._edit([verb, *items[:1]], items[1:])
            case "more" | "m" | "~":
                self._edit([], items)
            case "redirect" | "compile" if items:
                self._redirect(items, returns=command == "redirect")
            case "cd" if items:
                self._change_folder(items[0].value)
            case "set":
                self._set(items)
            case "solve" | "solveall":
                self._set(items)
                self._dss.Text.Command("makebuslist")
                if self._snapshot:  # it may move taps that the script then locks
                    self.repair()
                    solve(self._dss)
                    self._solved = True
            case "clear" | "clearall" | "newactor":
                self._cleared = True  # put off, in case it only tidies up at the end
            case "calcvoltagebases":
                self.repair()
                # Without a list the engine would pick from a few American voltages of its own.
                self._dss.Text.Command(command if self.lists_bases else "makebuslist")
                self.unbased = dead_buses(self._dss) if self.lists_bases else set()
            case "setkvbase" if items:
                self._dss.Text.Command("makebuslist")
                self._dss.Text.Command(join([verb, *items]))
                self.unbased.discard(items[0].value.lower())
            case "buscoords" | "latlongcoords" if items:
                self._coordinates(command, items)
            case "interpolate" | "rotate":
                with suppress(DSSException):  # coordinates again
                    self._dss.Text.Command(join([verb, *items]))
            case "estimate":  # allocates loads, then writes a report
                self._command("allocateloads", [])
            case "doscmd":
                self._warn(command, "shell commands are never run")
            case _ if command in _PASSED:
                self._class = ""
                self._dss.Text.Command(join([verb, *map(self._array, items)]))
                self._allocated |= command == "allocateloads"
                if command == "open":
                    self._note_opening()

    def _note_opening(self) -> None:
        kind, _, name = self._dss.CktElement.Name().partition(".")
        if kind == "Load":
            self._opened_load = True
            self._dss.Loads.Name(name)
            plain = (
                self._dss.Loads.Model() == 2 and self._dss.Loads.Rneut() < 0
            )  # it injects nothing
            if self._solved and not plain:
                cause = "OpenDSS would keep a little of its current, which is left out here"
                self._warn("opened", f"Load.{name} is opened after a solve; {cause}")

    def _expand(self, item: Parameter) -> Parameter:
        if not item.value.startswith("@"):
            return item
        self._dss.Text.Command(f"var {item.raw}")
        value = self._dss.Text.Result()
        return Parameter(item.name, f"{{{value}}}" if '"' in value else f'"{value}"')

    def _edit(self, head: list[Parameter], items: list[Parameter]) -> None:
        if len(head) > 1 and "." in head[1].value:
            self._class = head[1].value.partition(".")[0].lower()
        elif not self._class and self._dss.Basic.NumCircuits():
            self._class = self._dss.Element.Name().partition(".")[0].lower()
        if self._class in _WATCHED:
            named = syntax.properties(self._class).spell_out(items)
            items = [kept for item in named if (kept := self._property(item))]
        self._dss.Text.Command(join([*(head or [Parameter("", "~")]), *map(self._array, items)]))

    def _property(self, item: Parameter) -> Parameter | None:
        """What to pass for a property of a watched class, if anything."""
        if self._class in shape_data.TIME_SERIES and not self._shapes:
            if item.name == "useactual" and item.value.lower().startswith(("y", "t")):
                raise ShapesNeeded
            if item.name in _FILES:
                self._find(item.value)
            elif item.name in shape_data.POINTS and _ARRAY_FILE.match(item.value[:80]):
                self._find(*[inner.value for inner in syntax.parameters(item.value)[:1]] or [""])
            if item.name in (*_FILES, *shape_data.POINTS, "action"):
                return None
        if item.name in _FILES:
            return Parameter(item.name, self._copy(item.value, item.name))
        if item.name in _LIBRARIES:
            self._warn(item.name, f"the library {item.value} is not loaded")
            return None
        if item.name == "vv_refreactivepower":
            self._warn(item.name, "VV_RefReactivePower is read as RefReactivePower")
            return Parameter("refreactivepower", item.value.partition("_")[0])
        if item.name == "%idlingkvar":
            self._warn(item.name, "%IdlingKvar is skipped, as OpenDSS no longer has it")
            return None
        if (self._class, item.name, item.value) == ("generator", "model", "6") or (
            (self._class, item.name) in (("pvsystem", "model"), ("storage", "model"))
            and item.value.isdigit()
            and int(item.value) > 2
        ):
            cause = "is user-written, or unknown to OpenDSS; it is replaced by constant power"
            self._warn("model", f"model={item.value} {cause}")
            return Parameter("model", "1")
        if item.name == "action" and not item.value.lower().startswith(("n", "a", "r")):
            return None  # all but normalize, allocate and reduce save or sample
        return None if item.name in _SKIPPED_PROPERTIES else item

    def _array(self, item: Parameter) -> Parameter:
        """Point an array such as `(file=name, column=2)` at a copy of its file."""
        if not _ARRAY_FILE.match(item.value) or not (inner := syntax.parameters(item.value)):
            return item
        kind = inner[0].name.lower()
        if kind == "file" and self._class == "loadshape":
            path = self._find(inner[0].value)
            values = shape_data.read_column(read_text(path, limits.MAX_SCRIPT_BYTES), inner[1:])
            if values is not None:
                values.tofile(copy := self._scratch_for(path))
                return Parameter(item.name, f"(dblfile={copy.name})")
        source = Parameter(inner[0].name, self._copy(inner[0].value, kind))
        return Parameter(item.name, f"({join([source, *inner[1:]])})")

    def _set(self, items: list[Parameter]) -> None:
        for item in self._options.spell_out(items):
            value = item.value.lower()
            if item.name == "mode":
                self._snapshot = value.startswith("s")
            elif item.name == "datapath":
                self._change_folder(item.value)
            elif item.name == "loadmodel" and value.startswith("a"):
                self._warn(item.name, "LoadModel=Admittance is skipped; loads keep their models")
            elif item.name in _SKIPPED_OPTIONS:
                continue
            elif item.name not in self._options.names:
                self._warn(
                    item.name, f"skipped {unknown('option', item.name, self._options.names)}"
                )
            else:
                if item.name in ("class", "type", "object", "element"):
                    self._class = value if item.name in ("class", "type") else ""
                self._dss.Text.Command(f"set {self._array(item)}")
                self.lists_bases |= item.name == "voltagebases"
                self._allocated |= item.name in ("allocationfactors", "cfactors")

    def _redirect(self, items: list[Parameter], returns: bool) -> None:
        name, spaced = items[0].value, " ".join(item.value for item in items)
        path = self._find(name, f"{name}.dss", spaced)
        self._runs += 1
        if path in self._stack:
            chain = " > ".join(file.name for file in [*self._stack, path])
            raise self._error(f"the redirects go round in a circle: {chain}")
        if len(self._stack) >= limits.MAX_SCRIPT_DEPTH or self._runs > limits.MAX_SCRIPT_RUNS:
            raise self._error(
                f"too many redirects; the limits are {limits.MAX_SCRIPT_DEPTH} deep "
                f"and {limits.MAX_SCRIPT_RUNS:,} in all"
            )
        folder, line = self._folder, self._line
        self.run(path)
        self._line = line
        self._folder = folder if returns else path.parent

    def _change_folder(self, name: str) -> None:
        """Follow the script to a folder, unless it exists only on its author's computer."""
        found = paths.candidates(name, [self._folder])
        self._folder = next((path for path, _ in found if path.is_dir()), self._folder)

    def _coordinates(self, command: str, items: list[Parameter]) -> None:
        try:
            copy = self._copy(items[0].value, command)
            self._dss.Text.Command("makebuslist")
            self._dss.Text.Command(f"{command} {copy}")
        except (InputError, DSSException) as error:  # only the maps need them
            cause = error.cause if isinstance(error, InputError) else message(error)
            self._warn(command, f"bus coordinates skipped: {cause}")

    def _find(self, *names: str) -> Path:
        for name in names:
            for path, moved in paths.candidates(name, [self._folder, self._stack[-1].parent]):
                if path.is_file():
                    if moved:
                        self._warn("moved", f"{name} is not on this computer; reading {path}")
                    return path
        raise self._error(paths.not_found(names[0], self._folder))

    def _copy(self, name: str, kind: str) -> str:
        """Put a data file where the engine reads it, under a name that needs no quoting."""
        path = self._find(name)
        copy = self._scratch_for(path)
        if not kind.startswith(("sng", "dbl")):
            copy.write_text(read_text(path, limits.MAX_SCRIPT_BYTES), "utf-8")
        elif path.stat().st_size > limits.MAX_SCRIPT_BYTES:
            raise too_large(path, limits.MAX_SCRIPT_BYTES)
        else:
            shutil.copyfile(path, copy)
        return copy.name

    def _scratch_for(self, path: Path) -> Path:
        self.files[path] = None
        self._copies += 1
        return self._scratch / f"data{self._copies}"

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self._stack[-1], self._line)

    def _warn(self, topic: str, cause: str) -> None:
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(str(self._error(cause)), MaseWarning, stacklevel=2)


def _may_name_file(line: str) -> bool:
    line = line.lower()
    return "file" in line or "sng" in line or "dbl" in line or "@" in line

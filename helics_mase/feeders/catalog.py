"""The feeders and measured profiles that go by a name, and how a name becomes a file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from helics_mase.errors import InputError, unknown
from helics_mase.feeders import cache, iowa
from helics_mase.feeders.sources import IOWA, OPENDSS, Repository

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Entry:
    """A named feeder or profile."""

    description: str
    size: int  # a feeder's nodes, a profile's points
    file: str  # within the cache, or within the bundled folder
    bundled: bool = False
    repository: Repository = OPENDSS


FEEDERS = {
    "ieee37": Entry("IEEE 37-node feeder, three-wire delta", 117, "three_phase.dss", True),
    "ieee37-1ph": Entry("IEEE 37 in the paper's single-phase form", 37, "single_phase.dss", True),
    "ieee13": Entry("IEEE 13-node feeder", 41, "feeders/IEEETestCases/13Bus/IEEE13Nodeckt.dss"),
    "ieee123": Entry("IEEE 123-node feeder", 278, "feeders/IEEETestCases/123Bus/IEEE123Master.dss"),
    "ieee8500": Entry("IEEE 8500-node feeder", 8531, "feeders/IEEETestCases/8500-Node/Master.dss"),
    "ckt7": Entry("EPRI Ckt7", 2452, "feeders/EPRITestCircuits/ckt7/Master_ckt7.dss"),
    "j1": Entry(
        "EPRI J1, with its PV", 4245, "feeders/EPRITestCircuits/epri_dpv/J1/Master_withPV.dss"
    ),
    "combined": Entry("the paper's large system: 8500 and Ckt7", 10971, "feeders/combined.dss"),
    "iowa240": Entry(
        "Iowa State's real 240-bus system", 915, "feeders/iowa240/master.dss", repository=IOWA
    ),
}
PROFILES = {
    "solar_1s_cloudy": Entry(
        "a cloudy solar day, 1 s apart", 43201, "profiles/solar_1s_cloudy.csv"
    ),
    "solar_1s_b": Entry("a second solar day, 1 s apart", 43201, "profiles/solar_1s_b.csv"),
    "house_kw_1min": Entry("one load in kW, 1 min apart", 37438, "profiles/house_kw_1min.csv"),
    "iowa240_kwh": Entry(
        "iowa240's 193 loads in kWh, 1 h apart", 8760, "profiles/iowa240_kwh.csv", repository=IOWA
    ),
}
ENTRIES = FEEDERS | PROFILES
_OWN_MASTERS = ("combined", "iowa240")  # upstream has their parts, and this package their masters


def resolve(name_or_path: str | Path) -> Path:
    """The absolute path of a master file, or of a named feeder's, fetched if need be."""
    return _resolve("feeder", name_or_path, FEEDERS)


def resolve_profile(name_or_path: str | Path) -> Path:
    """The absolute path of a profile's file, or of a named profile's, fetched if need be."""
    return _resolve("profile", name_or_path, PROFILES)


def get(name: str, source: str | Path | None = None) -> Path:
    """The file of a named feeder or profile. `source` is a folder or a mirror's address."""
    if name.lower() not in ENTRIES:
        raise InputError(unknown("feeder or profile", name, ENTRIES))
    name = name.lower()
    entry = ENTRIES[name]
    if entry.bundled:
        return _bundled_folder() / entry.file
    cache.fill(name, entry.repository, source)
    if name in _OWN_MASTERS:
        master = (HERE / f"{name}.dss").read_bytes()
        if cache.read(entry.file) != master:
            cache.write(entry.file, master)
    if name == "iowa240_kwh" and cache.checksum(cache.read(entry.file) or b"") != iowa.TABLE_SHA256:
        cache.write(entry.file, iowa.records(cache.folder() / "profiles" / "iowa240"))
    return cache.folder() / entry.file


def holds(path: Path) -> bool:
    """Whether it is one of the named feeders' and profiles' own files, which never change."""
    return any(map(path.resolve().is_relative_to, (_bundled_folder(), cache.folder())))


def licence(name: str) -> str:
    """Whose a named feeder or profile is, and on what terms."""
    entry = ENTRIES[name.lower()]
    if entry.bundled:
        return "BSD-3-Clause, with this package; the figures are the IEEE PES's"
    if entry.repository == IOWA:
        return (
            "the data are Iowa State University's; cite Bu, Yuan, Wang, Dehghanpour and Kimber, "
            '"A Time-Series Distribution Test System Based on Real Utility Data", NAPS 2019. '
            "This copy is from a third party's repository, which is under the MIT licence "
            "(copyright Matheus Almeida) and does not state the university's own terms; "
            f"see {IOWA.address}/LICENSE and https://wzy.ece.iastate.edu/Testsystem.html"
        )
    text = cache.folder() / Path(entry.file).parts[0] / "License.txt"
    return f"BSD-3-Clause, copyright EPRI and the DSS-Extensions contributors; see {text}"


def _resolve(what: str, name_or_path: str | Path, known: Mapping[str, Entry]) -> Path:
    path, name = Path(name_or_path), str(name_or_path)
    try:
        if path.is_file():
            return path.resolve()
        is_folder = bool(name) and path.is_dir()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error
    if name.lower() in known:
        return get(name)
    if is_folder:
        raise InputError(f"is a folder; name the {what}'s file in it", path)
    if not path.suffix and os.sep not in str(path):
        raise InputError(unknown(what, name, known))
    siblings = sorted(file.name for file in path.parent.glob("*") if _alike(file, path))
    if not siblings:
        cause = f"unknown {what} file; there is no such file in {path.absolute().parent}"
        raise InputError(cause, path)
    raise InputError(unknown(f"{what} file", path.name, siblings), path)


def _alike(file: Path, wanted: Path) -> bool:
    return file.suffix.lower() == wanted.suffix.lower() and file.name != wanted.name


def _bundled_folder() -> Path:
    """A wheel has the files inside this package; a checkout has them in its top-level feeders/."""
    packaged = HERE / "ieee37"
    return packaged if packaged.is_dir() else HERE.parents[1] / "feeders" / "ieee37"

"""Print pip constraints that hold each dependency at the lowest version that setup.cfg allows."""

import configparser
import re
from pathlib import Path

setup = configparser.ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
lists = [setup["options"]["install_requires"], setup["options.extras_require"]["test"]]
for requirement in "\n".join(lists).split():
    if not (floor := re.match(r"([\w.-]+)>=([\d.]+)", requirement)):
        raise SystemExit(f"setup.cfg: {requirement} has no lowest version")
    print(f"{floor[1]}=={floor[2]}")
print("pyparsing<3.3")  # later ones deprecate the names that the lowest Matplotlib calls

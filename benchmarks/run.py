"""Rerun every figure of the manual, and stamp each file with the version."""

import argparse
import re
import subprocess
import sys

from _common import HERE, OUTPUT, STAMP

DOC = HERE.parent / "doc"
RESULTS = DOC / "results"
# A table that a run has yet to replace can have this version's stamp already.
UNFINISHED = OUTPUT / "unfinished.txt"


def published():
    """Return each command that a page of the manual names, with the tables that it shows of it."""
    tables = {}
    for page in sorted(DOC.glob("*.rst")):
        text = page.read_text(encoding="utf-8")
        for name, command in re.findall(r"^\.\. results:: (\w+)\n +:command: (.+)$", text, re.M):
            tables.setdefault(command, []).append(name)
    return tables


def is_current(name):
    path = RESULTS / f"{name}.csv"
    return path.exists() and path.read_text(encoding="utf-8").startswith(f"{STAMP}\n")


def left_to_do():
    noted = UNFINISHED.read_text(encoding="utf-8").splitlines() if UNFINISHED.exists() else []
    return [
        command
        for command, names in published().items()
        if command in noted or not all(map(is_current, names))
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="skip what is done for this version")
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    options = parser.parse_args()
    commands = left_to_do() if options.resume else list(published())
    if options.list:
        print(*commands, sep="\n")
        return
    unfinished = list(commands)
    OUTPUT.mkdir(exist_ok=True)
    UNFINISHED.write_text("\n".join(unfinished), encoding="utf-8")
    # One at a time, as some measure speed. Those that count draws use every core.
    for command in commands:
        print(command, flush=True)
        call = [sys.executable, *command.split(), "--output", RESULTS]
        if subprocess.run(call, cwd=HERE).returncode == 0:
            unfinished.remove(command)
            UNFINISHED.write_text("\n".join(unfinished), encoding="utf-8")
    if unfinished:
        sys.exit(f"These failed: {'; '.join(unfinished)}. Mend that, and go on with --resume.")


if __name__ == "__main__":
    main()

"""Tell installed libraries from the user's own code, and hash the files of both."""

import ast
import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


def installed(name: str | None) -> Any:
    """Identify a module of an installed library; return None for the user's own."""
    package = (name or "").partition(".")[0]
    file = getattr(sys.modules.get(name or ""), "__file__", None)
    if file is None:
        return (name, sys.version) if package in sys.stdlib_module_names else None
    if package == "__main__" or not (package == "skicp" or file.startswith(_library_folders())):
        return None
    status = os.stat(file) if os.path.exists(file) else None
    version = getattr(sys.modules.get(package), "__version__", None)
    return name, str(version), status and _library_digest(file, status.st_mtime_ns)


def source_digests(modules: Iterable[str]) -> list[str]:
    """Hash every file of the user's packages that hold these modules, or that those import."""
    waiting = {name.partition(".")[0] for name in modules}
    seen, digests = {"", "skicp"}, []
    while waiting := waiting - seen:
        seen.add(package := waiting.pop())
        for file in _own_files(package):
            source = file.read_bytes()
            digests.append(hashlib.sha1(file.name.encode() + source).hexdigest())
            waiting.update(_imported_packages(source))
    return sorted(digests)


def _own_files(package: str) -> list[Path]:
    if package in sys.modules:
        module = vars(sys.modules[package])
        file, folders = module.get("__file__"), module.get("__path__")
    elif spec := importlib.util.find_spec(package):
        file, folders = spec.origin, spec.submodule_search_locations
    else:
        return []
    own = [Path(p) for p in folders or [file] if p and not p.startswith(_library_folders())]
    files = [path for folder in own for path in folder.rglob("*.py")] if folders else own
    return [path for path in files if path.is_file()]


def _imported_packages(source: bytes) -> Iterator[str]:
    # A file that is no valid Python imports nothing.
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


@cache
def _library_folders() -> tuple[str, ...]:
    return (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


@cache
def _library_digest(file: str, modified: int) -> str:
    return hashlib.sha1(Path(file).read_bytes()).hexdigest()

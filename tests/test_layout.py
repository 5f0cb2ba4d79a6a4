"""Two rules for the source whose breach users would feel, and that the linters do not see."""

import ast
import re
from pathlib import Path

import skicp

ROOT = Path(skicp.__file__).parent
SOURCES = {path.relative_to(ROOT): path.read_text() for path in ROOT.rglob("*.py")}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module.split("."), alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name.split("."), "") for alias in node.names)


def test_private_names_of_other_libraries_stand_in_compat_alone():
    attributes = r"\._(plural|backend|sklearn_\w+|skl_\w+|init_callback\w+|validate_params)\b"
    for path, source in SOURCES.items():
        if path.name != "_compat.py":
            assert not re.search(attributes, source), path
            for parts, name in imports(source):
                is_private = any(re.match("_[a-z]|externals", part) for part in [*parts, name])
                assert parts[0] == "skicp" or not is_private, (path, parts)


def test_no_warning_counts_its_stack_level_by_hand():
    assert not [path for path, source in SOURCES.items() if re.search(r"stacklevel=\d", source)]

"""The rules of the layout that import-linter does not see."""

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


def test_no_package_lies_within_another_but_the_default_test_s():
    nested = {path.parent.as_posix() for path in SOURCES if len(path.parts) > 2}
    assert nested == {"independence/_covariance"}


def test_private_names_of_other_libraries_stand_in_compat_alone():
    attributes = r"\._(plural|backend|sklearn_\w+|skl_\w+|init_callback\w+|validate_params)\b"
    for path, source in SOURCES.items():
        if path.name != "_compat.py":
            assert not re.search(attributes, source), path
            for parts, name in imports(source):
                is_private = any(re.match("_[a-z]|externals", part) for part in [*parts, name])
                assert parts[0] == "skicp" or not is_private, (path, parts)


def test_at_most_three_private_modules_lie_loose():
    assert len(list(ROOT.glob("_[a-z]*.py"))) <= 3


def test_each_package_has_a_folder_of_tests():
    packages = {path.parts[0].lstrip("_") for path in SOURCES if len(path.parts) > 1}
    assert packages == {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")} - {
        "release"
    }


def test_no_warning_counts_its_stack_level_by_hand():
    assert not [path for path, source in SOURCES.items() if re.search(r"stacklevel=\d", source)]

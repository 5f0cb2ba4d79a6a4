"""The manual, its tables and the scripts that make them agree."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skicp

ROOT = Path(__file__).parents[1]
BENCHMARKS, DOC = ROOT / "benchmarks", ROOT / "doc"
pytestmark = pytest.mark.skipif(not DOC.exists(), reason="The manual is not in a source release.")


def run(*arguments):
    return subprocess.check_output([sys.executable, *arguments], cwd=BENCHMARKS, text=True)


def test_the_pages_show_every_table_and_no_other():
    pages = "\n".join(page.read_text(encoding="utf-8") for page in DOC.glob("*.rst"))
    shown = re.findall(r"^\.\. results:: (\w+)\n +:command: .+\n +:tuned: .+$", pages, re.M)
    assert sorted(shown) == sorted(path.stem for path in (DOC / "results").iterdir())


def test_every_table_is_a_whole_run_of_this_version():
    """After a change of version, `benchmarks/run.py` mends this."""
    tables = (DOC / "results").iterdir()
    stamps = {path.name: path.read_text(encoding="utf-8").splitlines()[0] for path in tables}
    assert stamps == dict.fromkeys(stamps, f"# skicp {skicp.__version__}")


@pytest.mark.slow
def test_one_command_runs_every_script():
    commanded = {line.split()[0] for line in run("run.py", "--list").splitlines()}
    scripts = {path.name for path in BENCHMARKS.glob("[a-z]*.py")}
    assert commanded == scripts - {"run.py", "build_data.py"}


@pytest.mark.slow
def test_resume_runs_what_failed_though_its_table_has_the_stamp(tmp_path):
    scripts, results = tmp_path / "benchmarks", tmp_path / "doc" / "results"
    scripts.mkdir(), results.mkdir(parents=True)
    for name in ("run.py", "_common.py"):
        shutil.copy(BENCHMARKS / name, scripts)
    for name, code in (("sound", ""), ("broken", "raise SystemExit(1)")):
        (scripts / f"{name}.py").write_text(code)
        (results / f"{name}.csv").write_text(f"# skicp {skicp.__version__}\n")
        (results.parent / f"{name}.rst").write_text(f".. results:: {name}\n :command: {name}.py")
    first = subprocess.run([sys.executable, scripts / "run.py"], capture_output=True, text=True)
    assert "These failed: broken.py. Mend that, and go on with --resume." in first.stderr
    (scripts / "broken.py").write_text("")
    assert run(scripts / "run.py", "--resume").split() == ["broken.py"]


@pytest.mark.slow
def test_a_table_has_its_version_and_a_quick_one_says_so(tmp_path):
    run("study.py", "--quick", "--jobs", "1", "--output", tmp_path)
    stamp, header, *_ = (tmp_path / "study_confirmation.csv").read_text("utf-8").splitlines()
    assert stamp == f"# skicp {skicp.__version__}, a part of the draws"
    assert header.startswith("Test,")

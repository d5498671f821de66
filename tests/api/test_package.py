import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.marks import first_in_ci

ROOT = Path(__file__).parents[2]
PAGES = ["data", "constraints", "results", "analysis", "scale", "programs", "priors", "classes"]
PAGES += ["families/mlta", "families/diagnostic"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_neither_importing_nor_fitting_changes_jax_or_loads_plotting(tmp_path):
    script = """
import sys, jax, numpyro
before = dict(jax.config.values)
import latentzoo as lz
lz.fit(lz.LCA(2), lz.load_dataset("house_votes"))
print(jax.config.values == before, {"arviz", "matplotlib", "funsor", "optax"} & set(sys.modules))
"""
    assert run(sys.executable, "-c", script, cwd=tmp_path).strip() == "True set()"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
            run(*git, *step, cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", site, package)
    shutil.rmtree(copy)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "import latentzoo.backend.kernel as module; print(module.__file__)"
    assert run(sys.executable, "-c", where, **outside).startswith(str(site))
    votes = site / "latentzoo/data/house_votes.csv"
    printed = run(site / "bin/latentzoo", "fit", votes, "--classes", "1-2", **outside)
    assert "Best by bic: LCA(n_classes=2)" in printed
    assert (site / "latentzoo/py.typed").exists()


def test_the_docs_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, (page, name, anchor)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    first_in_ci(["README.md", *(f"docs/{name}.md" for name in PAGES)], 2),
)
@pytest.mark.optimized
def test_the_examples_in_the_docs_run(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    run(
        sys.executable,
        "-c",
        "\n".join(blocks),
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "Agg"},
    )

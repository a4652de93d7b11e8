"""Installed outside the checkout, msgen still finds its templates and its models."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import msgen

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def as_wheel(source):
    call(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    return next(source.parent.glob("*.whl"))


def as_git_url(source):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Source"]):
        call("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *arguments, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_installed_copy_runs_the_papers_model(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("msgen", "templates", "models"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    call(*PIP, "install", *OFFLINE, "--target", site, package(source))
    shutil.rmtree(source)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    found = call(sys.executable, "-c", "from msgen.resources import *; print(TEMPLATES, MODELS)", **options)
    assert found.count(str(site)) == 2
    call(site / "bin" / "msgen", "run", "nls_transport", "--members", 2, "--out", "run.nc", **options)
    assert msgen.open_result(tmp_path / "run.nc").sizes["member"] == 2

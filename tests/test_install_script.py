"""scripts/install-firedrake, with stand-ins for the programs that download and compile."""

import os
import subprocess

import pytest

from helpers import ROOT

STAND_IN = """#!/bin/sh
echo "$(basename "$0") $*" >> "$CALLS"
case "$*" in *"$FAIL_AT"*) echo "it went wrong"; exit 1;; esac
"""


@pytest.fixture
def install(tmp_path):
    (tmp_path / "bin").mkdir()
    for name in "micromamba", "pip", "python", "python3":
        (tmp_path / "bin" / name).write_text(STAND_IN)
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "os-release").write_text("ID=fedora\nVERSION_ID=42\n")
    (tmp_path / "calls").touch()

    def start(fail_at="no step"):
        environment = {"FAIL_AT": fail_at, "CALLS": tmp_path / "calls", "OS_RELEASE": tmp_path / "os-release"}
        return subprocess.Popen(
            [ROOT / "scripts" / "install-firedrake", tmp_path / "prefix"],
            env={"PATH": f"{tmp_path / 'bin'}:{os.defpath}", **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start


def finish(process):
    return process.communicate()[0], process.returncode


def test_other_systems_are_sent_to_firedrakes_guide(install):
    output, status = finish(install(fail_at="conda-forge"))
    assert status == 1 and "firedrakeproject.org/install" in output


def test_a_failed_step_is_named_and_the_next_run_resumes_there(install, tmp_path):
    output, status = finish(install(fail_at="h5py"))
    assert status == 1 and "about 5 minutes" in output and "it went wrong" in output
    assert f'The step "h5py" failed. See {tmp_path}/prefix/build.log' in output
    output, status = finish(install())
    assert status == 0 and "[1/3]" not in output and "[2/3]" in output
    assert (tmp_path / "calls").read_text().count("micromamba create") == 1
    assert finish(install()) == ("", 0)


def test_two_at_once_install_once(install, tmp_path):
    assert [finish(process)[1] for process in [install(), install()]] == [0, 0]
    calls = (tmp_path / "calls").read_text()
    assert calls.count("micromamba create") == calls.count("firedrake[check]") == 1


def test_an_environment_that_is_there_is_left_alone(install, tmp_path):
    (tmp_path / "prefix").mkdir()
    (tmp_path / "prefix" / "activate").write_text("export MINE=1\n")
    assert finish(install()) == ("", 0)
    assert (tmp_path / "calls").read_text() == "python3 -c import firedrake\n"

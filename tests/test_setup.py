import os
import subprocess

from helpers import ROOT


def test_other_systems_are_sent_to_firedrakes_guide(tmp_path):
    release = tmp_path / "os-release"
    release.write_text("ID=fedora\nVERSION_ID=42\n")
    result = subprocess.run(
        [ROOT / "scripts" / "install-firedrake", tmp_path / "prefix"],
        env={**os.environ, "OS_RELEASE": str(release)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert "firedrakeproject.org/install" in result.stderr
    assert not (tmp_path / "prefix").exists()

import re

import pytest

from helpers import run_script


@pytest.mark.parametrize("ranks", [1, 3])
def test_convection_diffusion(tmp_path, ranks):
    printed = run_script(
        "demos/convection_diffusion.py", "-ksp_converged_reason", directory=tmp_path, ranks=ranks
    )
    ranges = {
        name: (float(low), float(high))
        for name, low, high in re.findall(r"(\w+): min (.*), max (.*)", printed)
    }
    assert ranges["SAFE"] == (0, 1)
    assert ranges["Galerkin"][0] < ranges["SUPG"][0] < -0.1
    assert printed.count("converged due to") == 3
    assert {"convection_diffusion.png", "convection_diffusion.pvd"} <= {
        p.name for p in tmp_path.glob("output/*")
    }

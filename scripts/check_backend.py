"""Fail if the source uses an attribute of PyOP2's outside the back end. Ruff sees only imports."""

import ast
import re
import sys
from pathlib import Path

OF_PYOP2 = re.compile(
    r"dof_dset|(node|cell)_set|node_count|\w+_node_(map|list)|lgmap|layout_vec|\w+_with_halos|halo_valid"
    r"|\w*dat_version|(ex|in)terior_facets"
)
package = Path(__file__).parents[1] / "firedrake_safe"
uses = [
    f"{path}:{node.lineno}: reach {node.attr} through firedrake_safe._backend"
    for path in sorted(package.rglob("*.py"))
    if "_backend" not in path.relative_to(package).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(node, ast.Attribute) and OF_PYOP2.fullmatch(node.attr)
]
sys.exit("\n".join(uses) or None)

"""Pose graphs, bundle adjustments and power grids, each beside the tool of its field."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from ..figures import Figure
from ..public.files import find
from ..timing import beside

GRAPHS = "intel", "manhattan", "city10000", "sphere2500", "parking-garage"
# The module that poses a case, its peer, its name, its target and its files.
CASES = [
    *(("pose_graphs", "GTSAM", f"pose graph {name}", "", [f"{name}.g2o"]) for name in GRAPHS),
    ("bundles", "Ceres", "bundle adjustment Trafalgar", "≥ 1", ["problem-21-11315-pre.txt"]),
    ("bundles", "Ceres", "bundle adjustment Ladybug", "", ["problem-49-7776-pre.txt"]),
    *(
        ("power_grids", "Ipopt", f"power grid of {n:,} buses", "", [f"pegase{n}-buses.csv", f"pegase{n}-branches.csv"])
        for n in (1354, 9241)
    ),
]


def figures(folder: Path) -> Iterator[Figure]:
    for module, peer, name, target, files in CASES:
        if all(paths := [find(folder, file) for file in files]):
            yield beside(peer, name, import_module(f"..public.{module}", __package__).contest(*paths), target)
        else:
            print(f"{name} is left out: {folder} lacks {files[paths.index(None)]}")

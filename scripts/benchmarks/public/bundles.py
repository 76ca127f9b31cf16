"""Bundle adjustment, from the files of "Bundle Adjustment in the Large", beside Ceres."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyceres
import pycolmap
from scipy.spatial.transform import Rotation

import nbminimax as nm

from ..timing import REPEATS, Contest
from .files import lines_of

HALF_TURN = Rotation.from_euler("x", np.pi)  # these cameras look along -z, and COLMAP's along +z


class Scene(NamedTuple):
    cameras: np.ndarray  # rows of a rotation vector, a shift, the focal length and two radial coefficients
    points: np.ndarray
    views: np.ndarray  # rows of a camera and a point
    pixels: np.ndarray


def read(path: Path) -> Scene:
    """Without the points that start behind a camera, whose views COLMAP would ignore."""
    numbers = np.array([word for line in lines_of(path) for word in line], float)
    cameras, _, count = numbers[:3].astype(int)
    seen, cameras, points = np.split(numbers[3:], [4 * count, 4 * count + 9 * cameras])
    seen, cameras, points = seen.reshape(-1, 4), cameras.reshape(-1, 9), points.reshape(-1, 3)
    by, of = seen[:, :2].astype(int).T
    behind = Rotation.from_rotvec(cameras[by, :3]).apply(points[of])[:, 2] + cameras[by, 5] >= 0
    kept = ~np.isin(of, of[behind])
    used, of = np.unique(of[kept], return_inverse=True)
    return Scene(cameras, points[used], np.column_stack([by[kept], of]), seen[kept, 2:])


def misfit(k: int, x: Any, starts: np.ndarray, pixels: np.ndarray) -> tuple[float, float]:
    """The point is turned by Rodrigues' formula."""
    c, p = starts[k, 0], starts[k, 1]
    a, b, g, px, py, pz = x[c], x[c + 1], x[c + 2], x[p], x[p + 1], x[p + 2]
    angle = math.sqrt(a * a + b * b + g * g)
    straight, across = math.cos(angle), math.sin(angle) / angle
    along = (1 - straight) * (a * px + b * py + g * pz) / (angle * angle)
    depth = -(straight * pz + across * (a * py - b * px) + along * g + x[c + 5])
    u = (straight * px + across * (b * pz - g * py) + along * a + x[c + 3]) / depth
    v = (straight * py + across * (g * px - a * pz) + along * b + x[c + 4]) / depth
    radius = u * u + v * v
    zoom = x[c + 6] * (1 + radius * (x[c + 7] + radius * x[c + 8]))
    return zoom * u - pixels[k, 0], zoom * v - pixels[k, 1]


def _adjuster(scene: Scene) -> tuple[Any, Any]:
    """COLMAP's, which is Ceres with written derivatives and a Schur complement; and the model that it changes."""
    model, chosen = pycolmap.Reconstruction(), pycolmap.BundleAdjustmentConfig()
    tracks = [pycolmap.Track() for _ in scene.points]
    for name, (*pose, focus, first, second) in enumerate(scene.cameras, 1):
        own = scene.views[:, 0] == name - 1
        lens = {"model": "RADIAL", "width": 1, "height": 1, "params": [focus, 0, 0, first, second]}
        model.add_camera_with_trivial_rig(pycolmap.Camera(camera_id=name, **lens))
        turn = pycolmap.Rotation3d((HALF_TURN * Rotation.from_rotvec(pose[:3])).as_quat())
        image = pycolmap.Image(name=str(name), keypoints=scene.pixels[own] * [1, -1], camera_id=name, image_id=name)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(turn, HALF_TURN.apply(pose[3:])))
        chosen.add_image(name)
        for keypoint, point in enumerate(scene.views[own, 1]):
            tracks[point].add_element(name, keypoint)
    for point, track in zip(scene.points, tracks, strict=True):
        model.add_point3D(point, track)
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    ceres = options.ceres.solver_options
    ceres.num_threads, ceres.max_num_iterations, ceres.logging_type = 1, 200, pyceres.LoggingType.SILENT
    ceres.function_tolerance, ceres.gradient_tolerance, ceres.parameter_tolerance = 1e-6, 1e-10, 1e-8  # its own
    return pycolmap.create_default_bundle_adjuster(options, chosen, model), model


def contest(path: Path) -> Contest:
    scene = read(path)
    starts = scene.views * [9, 3] + [0, scene.cameras.size]
    fun = nm.Elements(misfit, len(starts), args=(starts, scene.pixels.copy()))
    fresh = iter([_adjuster(scene) for _ in range(REPEATS)])
    return Contest(
        {"fun": fun, "x0": np.append(scene.cameras, scene.points), "objective": "sum_squares"},
        lambda: next(fresh)[0].solve(),
        lambda summary: 2 * summary.ceres_summary.final_cost,
    )

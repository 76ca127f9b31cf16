"""Pose graphs in g2o's format, beside GTSAM. As there, an edge's error is the logarithm of the motion that is left
when the measured one is undone, weighted by a root of its information."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
import numpy as np
from scipy.optimize import Bounds

import nbminimax as nm

from ..timing import Contest
from .files import lines_of

Triple = tuple[float, float, float]
Turn = tuple[Triple, float]  # a unit quaternion


class Graph(NamedTuple):
    poses: np.ndarray  # rows of x, y and the heading; or of x, y, z and a quaternion
    ends: np.ndarray
    motions: np.ndarray
    information: np.ndarray


def read(path: Path) -> Graph:
    """A planar graph without poses starts from its odometry."""
    lines = lines_of(path)
    poses = np.array([words[2:] for words in lines if words[0].startswith("VERTEX")], float)
    edges = np.array([words[1:] for words in lines if words[0].startswith("EDGE")], float)
    ends, order = edges[:, :2].astype(int), 3 if edges.shape[1] == 11 else 6
    upper, information = np.triu_indices(order), np.empty((len(edges), order, order))
    motions = edges[:, 2 : -upper[0].size].copy()
    information[:, *upper] = information[:, *upper[::-1]] = edges[:, -upper[0].size :]
    if not poses.size:
        steps = motions[ends[:, 1] == ends[:, 0] + 1]
        headings = np.append(0, steps[:, 2].cumsum())
        places = np.append(0, ((steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * headings[:-1])).cumsum())
        poses = np.column_stack([places.real, places.imag, headings])
    for table in (poses, motions) if order == 6 else ():
        table[:, 3:] /= np.linalg.norm(table[:, 3:], axis=1)[:, None]
    return Graph(poses, ends, motions, information)


def _seen_from(heading: float, u: float, v: float) -> tuple[float, float]:
    cos, sin = math.cos(heading), math.sin(heading)
    return cos * u + sin * v, cos * v - sin * u


def _cotangent_term(square: float) -> float:
    """(1 - h cot h) / θ² for the half h of an angle θ with this square."""
    if square < 1e-3:
        return 1 / 12 + square / 720 + square * square / 30240
    half = math.sqrt(square) / 2
    return (1 - half / math.tan(half)) / square


def _weigh(root: np.ndarray, k: int, row: int, column: int, v: Triple) -> float:
    return root[k, row, column] * v[0] + root[k, row, column + 1] * v[1] + root[k, row, column + 2] * v[2]


def planar_error(k: int, x: Any, ends: np.ndarray, motions: np.ndarray, root: np.ndarray) -> Triple:
    i, j = 3 * ends[k, 0], 3 * ends[k, 1]
    u, v = _seen_from(x[i + 2], x[j] - x[i], x[j + 1] - x[i + 1])
    u, v = _seen_from(motions[k, 2], u - motions[k, 0], v - motions[k, 1])
    left = x[j + 2] - x[i + 2] - motions[k, 2]
    angle = math.atan2(math.sin(left), math.cos(left))
    kept = 1 - angle * angle * _cotangent_term(angle * angle)
    error = kept * u + angle * v / 2, kept * v - angle * u / 2, angle
    return _weigh(root, k, 0, 0, error), _weigh(root, k, 1, 0, error), _weigh(root, k, 2, 0, error)


def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _plus(a: Triple, factor: float, b: Triple) -> Triple:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _undone(p: Turn, q: Turn) -> Turn:
    """p⁻¹ q."""
    return _plus(_plus(_cross(q[0], p[0]), p[1], q[0]), -q[1], p[0]), p[1] * q[1] + _dot(p[0], q[0])


def _in_frame(p: Turn, v: Triple) -> Triple:
    once = _cross(v, p[0])
    return _plus(_plus(v, 2 * p[1], once), 2.0, _cross(once, p[0]))


def _attitude(x: Any, i: int, poses: np.ndarray) -> Turn:
    """The first attitude of pose i, turned by the modified Rodrigues parameters in x."""
    v = x[6 * i + 3], x[6 * i + 4], x[6 * i + 5]
    factor = 2 / (1 + _dot(v, v))
    back = (-poses[i, 3], -poses[i, 4], -poses[i, 5]), poses[i, 6]
    return _undone(back, ((factor * v[0], factor * v[1], factor * v[2]), factor - 1))


def spatial_error(k: int, x: Any, ends: np.ndarray, motions: np.ndarray, root: np.ndarray, poses: np.ndarray) -> Any:
    i, j = ends[k, 0], ends[k, 1]
    start, measured = _attitude(x, i, poses), ((motions[k, 3], motions[k, 4], motions[k, 5]), motions[k, 6])
    way = _in_frame(start, (x[6 * j] - x[6 * i], x[6 * j + 1] - x[6 * i + 1], x[6 * j + 2] - x[6 * i + 2]))
    way = _in_frame(measured, _plus(way, -1.0, (motions[k, 0], motions[k, 1], motions[k, 2])))
    axis, cos = _undone(measured, _undone(start, _attitude(x, j, poses)))
    t = _dot(axis, axis) / (cos * cos)  # the squared tangent of half of the angle
    factor = 2 / cos * (1 - t / 3 + t * t / 5 - t * t * t / 7 if t < 1e-4 else math.atan(math.sqrt(t)) / math.sqrt(t))
    turn = factor * axis[0], factor * axis[1], factor * axis[2]
    once = _cross(turn, way)
    way = _plus(_plus(way, -0.5, once), _cotangent_term(_dot(turn, turn)), _cross(turn, once))
    return (
        _weigh(root, k, 0, 0, way) + _weigh(root, k, 0, 3, turn),
        _weigh(root, k, 1, 0, way) + _weigh(root, k, 1, 3, turn),
        _weigh(root, k, 2, 0, way) + _weigh(root, k, 2, 3, turn),
        _weigh(root, k, 3, 3, turn),
        _weigh(root, k, 4, 3, turn),
        _weigh(root, k, 5, 3, turn),
    )


def _posed(graph: Graph) -> dict[str, Any]:
    """The first pose is held."""
    root, x0 = np.linalg.cholesky(graph.information, upper=True), graph.poses
    error, args = planar_error, (graph.ends, graph.motions, root)
    if x0.shape[1] > 3:
        error, args, x0 = spatial_error, (*args, graph.poses), np.pad(x0[:, :3], ((0, 0), (0, 3)))
    room = np.where(np.arange(x0.size) < x0.shape[1], 0, np.inf)
    fun, x0 = nm.Elements(error, len(root), args=args), x0.ravel()
    return {"fun": fun, "x0": x0, "objective": "sum_squares", "bounds": Bounds(x0 - room, x0 + room)}


def contest(path: Path) -> Contest:
    graph, factors, start = read(path), gtsam.NonlinearFactorGraph(), gtsam.Values()
    planar = graph.poses.shape[1] == 3
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3

    def pose(row: np.ndarray) -> Any:
        return gtsam.Pose2(*row) if planar else gtsam.Pose3(gtsam.Rot3.Quaternion(row[6], *row[3:6]), row[:3])

    for i, row in enumerate(graph.poses):
        start.insert(i, pose(row))
    turn_first = np.roll(graph.information, 3, (1, 2))  # which leaves a planar one as it is
    for (i, j), motion, information in zip(graph.ends, graph.motions, turn_first, strict=True):
        factors.add(between(i, j, pose(motion), gtsam.noiseModel.Gaussian.Information(information)))
    factors.add(prior(0, pose(graph.poses[0]), gtsam.noiseModel.Isotropic.Sigma(turn_first.shape[1], 1e-3)))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-6)
    return Contest(
        _posed(graph),
        lambda: gtsam.LevenbergMarquardtOptimizer(factors, start, settings).optimize(),
        lambda end: 2 * factors.error(end),
    )

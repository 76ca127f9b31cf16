"""A simulated robot drives 2,000 steps through a grid of streets. Its odometry drifts, and the places that it
recognises pull the track back into shape.

python scripts/examples/pose_graph.py [PICTURE]
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import Bounds

import nbminimax as nm

STEPS, BLOCK, BLOCKS, NOISE = 2000, 10, 6, np.array([0.03, 0.03, 0.01])  # ahead, to the left, and in the heading


def misfit(k, x, ends, motions):
    """A pose is a row of x: east, north and the heading. An edge measures pose j as it is seen from pose i."""
    i, j = ends[k, 0], ends[k, 1]
    east, north, cos, sin = x[j, 0] - x[i, 0], x[j, 1] - x[i, 1], math.cos(x[i, 2]), math.sin(x[i, 2])
    turn = x[j, 2] - x[i, 2] - motions[k, 2]
    return (
        (cos * east + sin * north - motions[k, 0]) / NOISE[0],
        (cos * north - sin * east - motions[k, 1]) / NOISE[1],
        math.atan2(math.sin(turn), math.cos(turn)) / NOISE[2],  # whole turns are no error
    )


random, track, ways = np.random.default_rng(0), [0j], [1 + 0j]
while len(track) <= STEPS:  # at each crossing it takes any street but the one that it came by
    choices = [(way, track[-1] + BLOCK * way) for way in ways[-1] * np.array([1, 1j, -1j])]
    way = random.choice([way for way, end in choices if max(abs(end.real), abs(end.imag)) <= BLOCK * BLOCKS / 2])
    track, ways = track + list(track[-1] + way * np.arange(1, BLOCK + 1)), ways + [way] * BLOCK
truth = np.c_[np.real(track), np.imag(track), np.angle(ways)]

first_visit = {}
closures = [(first_visit[place], j) for j, place in enumerate(track) if first_visit.setdefault(place, j) < j][::5]
ends = np.array([(i, i + 1) for i in range(STEPS)] + closures)
motions = nm.Elements(misfit, len(ends), args=(ends, np.zeros((len(ends), 3)))).values(truth).reshape(-1, 3)
motions = NOISE * (motions + random.normal(size=motions.shape))

headings = np.r_[0, motions[:STEPS, 2].cumsum()] + truth[0, 2]
places = np.r_[0, (motions[:STEPS, :2] @ [1, 1j] * np.exp(1j * headings[:-1])).cumsum()]
odometry, room = np.c_[places.real, places.imag, headings], np.full(truth.shape, np.inf)
room[0] = 0  # the first pose is held, or the whole map could slide and turn

edges = nm.Elements(misfit, len(ends), args=(ends, motions))
result = nm.minimize(edges, odometry, "sum_squares", bounds=Bounds(odometry - room, odometry + room))
print(result)
before, after = (np.linalg.norm((poses - truth)[:, :2], axis=1).mean() for poses in (odometry, result.x))
assert result.success and after < 0.2 * before
assert 0.85 < result.fun / (3 * len(closures)) < 1.15  # chi-squared, with three degrees of freedom for each closure

figure, axes = plt.subplots(1, 2, figsize=(8, 4.4), layout="constrained", sharex=True, sharey=True)
for ax, poses, title in zip(
    axes, (odometry, result.x), (f"odometry: mean error {before:.2f}", f"solution: {after:.2f}"), strict=True
):
    ax.plot(*truth[:, :2].T, color="0.85", linewidth=4, label="true")
    ax.plot(*poses[:, :2].T, color="C3", linewidth=0.8, label="estimated")
    ax.set(aspect=1, title=title)
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "pose_graph.png", dpi=90)

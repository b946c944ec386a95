import numpy as np

from benchmarks.physics_simulator import beside_prometheus


def test_cascades_are_like_the_ten_of_prometheus(shared):
    theirs, ours = beside_prometheus(shared / "data", copies=4)
    assert theirs[:, 1].tolist() == [171, 1, 40, 147, 1059, 56, 274, 17, 267, 104]
    several = theirs[:, 0] > 1
    ratios = ours[several] / theirs[several]
    assert (np.abs(np.log(np.median(ratios, axis=0))) < np.log(1.5)).all()
    assert (np.abs(np.log(ratios)) < np.log(3)).all()

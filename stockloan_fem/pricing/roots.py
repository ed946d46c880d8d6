"""The root of a function that costs a solve each time it is asked."""

from collections.abc import Callable

type Sample = tuple[float, float]  # a place, and the function there


def illinois(function: Callable[[float], float], near: Sample, far: Sample, small: float, trials: int) -> Sample:
    """The last place tried, which has a `small` value unless the trials ran out. The samples must bracket a root."""
    for _ in range(trials):
        if abs(far[1]) <= small:
            break
        place = far[0] - far[1] * (far[0] - near[0]) / (far[1] - near[1])
        value = function(place)
        near, far = far if value * far[1] < 0 else (near[0], near[1] / 2), (place, value)
    return far

"""The American option to exchange one stock for another, written as a user's own two-factor model."""

import numpy as np

import stockloan_fem as sl

RATE, YIELDS, VOLATILITIES, CORRELATION, MATURITY = 0.05, (0.08, 0.02), (0.3, 0.2), 0.4, 1.0


def exchange() -> sl.Problem:
    """The holder may give a share of B for a share of A."""
    return sl.Problem(
        states=[
            sl.State("A", at_upper=sl.Slope(1.0), kinks=[lambda B: B]),
            sl.State("B", at_upper=sl.Slope(0.0)),
        ],
        maturity=MATURITY,
        drift=lambda t, A, B: ((RATE - YIELDS[0]) * A, (RATE - YIELDS[1]) * B),
        volatility=lambda t, A, B: (VOLATILITIES[0] * A, VOLATILITIES[1] * B),
        correlation=CORRELATION,
        discount=RATE,
        payoff=lambda t, A, B: np.maximum(A - B, 0.0),
        lower=lambda t, A, B: A - B,
        scale=100.0,
    )


if __name__ == "__main__":
    solution = sl.price(exchange(), at=[(100.0, 100.0)], tolerance=1e-3)
    boundary = solution.exercise_boundary(across=[100.0])
    if solution.function.function_space.mesh.comm.rank == 0:
        print(solution)
        print(f"With B at 100, exchange once A is above {boundary[0, 0]:.1f}")

"""Unstructured quadrilaterals, smallest along the corner of the loan's payoff, S + I = debt."""

import math

import recipe


def main() -> None:
    parser = recipe.parser(__file__, __doc__)
    parser.add_argument("--debt", type=recipe.positive, default=recipe.DEBT, help="principal * exp(loan_rate * T)")
    parser.add_argument("--size", type=recipe.positive, default=0.025, help="the edge of the smallest cells")
    parser.add_argument("--spread", type=recipe.positive, default=0.5, help="the distance in which cells double")
    options = parser.parse_args()

    def size(S: float, I: float) -> float:
        distance = abs(S + I - options.debt) / math.sqrt(2)
        return float(options.size * (1 + (distance / options.spread) ** 2))

    recipe.unstructured(options.out, options.domain, lambda S, I: min(size(S, I), min(options.domain) / 4))


if __name__ == "__main__":
    main()

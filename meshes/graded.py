"""Rows and columns of rectangles: even columns up to the loan's debt at maturity, and ever wider ones beyond."""

import math

import recipe


def main() -> None:
    parser = recipe.parser(__file__, __doc__)
    parser.add_argument("--debt", type=recipe.positive, default=recipe.DEBT, help="principal * exp(loan_rate * T)")
    parser.add_argument("--size", type=recipe.positive, default=0.03, help="the width of the even columns")
    parser.add_argument("--growth", type=recipe.positive, default=1.08, help="a wider cell over the one before it")
    options = parser.parse_args()
    (width, height), size, growth = options.domain, options.size, options.growth
    if width <= options.debt or growth <= 1:
        parser.error("the domain must reach beyond the debt, and the growth must be above 1")

    def growing(length: float, first: float) -> int:
        return math.ceil(math.log1p(length / first * (growth - 1)) / math.log(growth))

    with recipe.model(options.out) as gmsh:
        geo = gmsh.model.geo
        low, high = ([geo.addPoint(x, y, 0) for x in (0, options.debt, width)] for y in (0, height))
        bottom, top = ([geo.addLine(row[i], row[i + 1]) for i in range(2)] for row in (low, high))
        upright = [geo.addLine(start, end) for start, end in zip(low, high)]
        for line in upright:  # rows are closest at I = 0, where a loan starts
            geo.mesh.setTransfiniteCurve(line, growing(height, size / 2) + 1, coef=growth)
        columns = (math.ceil(options.debt / size), 1.0), (growing(width - options.debt, size), growth)
        for i, (count, ratio) in enumerate(columns):
            for line in (bottom[i], top[i]):
                geo.mesh.setTransfiniteCurve(line, count + 1, coef=ratio)
            surface = geo.addPlaneSurface([geo.addCurveLoop([bottom[i], upright[i + 1], -top[i], -upright[i]])])
            geo.mesh.setTransfiniteSurface(surface)
            geo.mesh.setRecombine(2, surface)
        recipe.name_groups(upright[:1], upright[2:], bottom, top)


if __name__ == "__main__":
    main()

"""`stockloan-fem converge`: a convergence study of one case."""

import argparse
import contextlib
import json

from stockloan_fem.api.functions import converge
from stockloan_fem.cli.console import Progress, complain, on_first_rank, say, warnings_to
from stockloan_fem.errors import InputError, prefixed
from stockloan_fem.io.cases.case import read_case


def run(options: argparse.Namespace) -> int:
    if options.plot and options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {options.plot}: end the name with .png, .pdf or .svg")
    with (
        prefixed(f"{options.case}:"),
        warnings_to(lambda message: complain(message, options.case)),
        contextlib.closing(Progress(options.case.name)) as progress,
    ):
        case = on_first_rank(lambda: read_case(options.case))
        study = converge(
            case.contract,
            case.market,
            at=case.report.at,
            time=case.report.time,
            levels=options.levels,
            callback=progress,
            **case.numerics,
        )
    say(json.dumps(study.as_dict()) if options.json else str(study))
    if options.plot:
        try:
            on_first_rank(lambda: study.plot().savefig(options.plot))
        except OSError as error:
            raise InputError(f"--plot {options.plot} cannot be written ({error.strerror}): check the path") from error
    return 0

"""Record what a release stores and offers, for tests/test_releases.py to hold later ones to.

Run it once at each release, with that release installed: `python tests/releases/record.py`.
It writes the folder named after the version, which is never changed afterwards.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import shutil
import signal
from pathlib import Path
from unittest import mock

import stockloan_fem as sl
from stockloan_fem import cli, extend
from stockloan_fem.io.cases import case

MANUAL = Path(__file__).parents[2] / "docs" / "extending.md"
MARKET = '[market]\nmodel = "black-scholes"\nrate = 0.05\ndividend_yield = 0.03\nvolatility = 0.4\n'
PUT = '[contract]\ntype = "option"\nright = "put"\nstrike = 100.0\nmaturity = 1.0\nexercise = "american"\n' + MARKET
LOAN = '[contract]\ntype = "stock-loan"\nprincipal = 0.7\nloan_rate = 0.09\nmaturity = 3.0\n'
#: Each case, and the share of its steps after which it is interrupted.
INTERRUPTED = {
    "fixed-put": (
        f"{PUT}cash_dividends = [[0.3, 4.0]]\n[numerics]\ncells = [30]\nsteps = 40\n[report]\nat = [90.0, 100.0]\n",
        0.4,
    ),
    "fixed-vega": (f'{PUT}[numerics]\ncells = [30]\nsteps = 24\n[report]\nat = [100.0]\ngreeks = ["vega"]\n', 0.8),
    "fixed-loan": (f"{LOAN}{MARKET}[numerics]\ncells = [10, 6]\nsteps = 24\n[report]\nat = [[0.7, 0.0]]\n", 0.5),
    "tolerance": (f"{PUT}[numerics]\ntolerance = 1e-3\n[report]\nat = [90.0, 100.0]\n", 0.7),
}
SAVED = (
    f'{LOAN}dividends = "lender"\n{MARKET}[numerics]\ntolerance = 1e-3\n'
    '[report]\nat = [0.6, 0.7]\ngreeks = ["vega", "rho"]\nfee = 0.15\ndates = [1.0]\n'
)
BOOK = "id;type;right;strike;maturity;exercise;model;rate;volatility;S\n" + "".join(
    f"put-{strike};option;put;{strike};0,5;european;black-scholes;5%;0,25;100\n" for strike in range(90, 120, 5)
)


def parameters(function):
    """Each one's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default))]
        for p in found
    ]


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    own = {
        name: member
        for base in reversed(thing.__mro__)
        for name, member in vars(base).items()
        if base.__module__.startswith("stockloan_fem") and not name.startswith("_")
    }
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
    fields = [field.name for field in fields if not field.name.startswith("_")]
    built_by_users = fields and thing is not sl.Result
    return {
        "bases": [base.__name__ for base in thing.__mro__ if issubclass(base, Exception)],
        "members": sorted({*own, *fields}),
        "methods": {name: parameters(member) for name, member in own.items() if inspect.isfunction(member)},
        "parameters": parameters(thing) if built_by_users else [],
    }


def extensions():
    """The names of `stockloan_fem.extend`, each with the members that the manual mentions."""
    code = re.findall(r"```.*?```|`.*?`", MANUAL.read_text(), re.DOTALL)
    words, found = set(re.findall(r"\w+", " ".join(code))), {}
    for name in extend.__all__:
        thing = getattr(extend, name)
        members = dir(thing) if inspect.ismodule(thing) else []
        found[name] = described = describe(thing) if callable(thing) else {"parameters": [], "members": members}
        described["members"] = [member for member in described.get("members", []) if member in words]
        described["methods"] = {key: value for key, value in described.get("methods", {}).items() if key in words}
    return found


def interface():
    """The public names, the flags of each command and the keys of each table."""
    commands = next(action.choices for action in cli._parser()._actions if action.dest == "command")
    tables = case.CONTRACTS | case.MARKETS | {"numerics": case.Numerics, "report": case.ReportTable}
    return {
        "names": {name: describe(getattr(sl, name)) for name in sl.__all__},
        "extend": extensions(),
        "flags": {
            name: sorted(flag for action in parser._actions for flag in action.option_strings)
            for name, parser in commands.items()
        },
        "keys": {name: parameters(kind) for name, kind in tables.items()},
    }


def run(*arguments, stop=None):
    """The command's status, its output and its number of steps. It gets a signal during step number `stop`."""
    plain, steps = sl.Stepper.step, 0

    def step(stepper):
        nonlocal steps
        steps += 1
        if steps == stop:
            signal.raise_signal(signal.SIGUSR1)
        plain(stepper)

    with mock.patch.object(sl.Stepper, "step", step), contextlib.redirect_stdout(io.StringIO()) as printed:
        status = cli.main(arguments)
    return status, printed.getvalue(), steps


def record():
    """Into the current folder."""
    shutil.copytree(cli.EXAMPLES, "examples")
    shutil.copy(MANUAL, ".")
    figures = {}
    for name, (text, share) in INTERRUPTED.items():
        Path(f"{name}.toml").write_text(text)
        _, printed, steps = run("price", f"{name}.toml", "--json")
        stop = round(share * steps)
        assert run("price", f"{name}.toml", "--resume", stop=stop)[0] == 75
        figures[name] = {"json": json.loads(printed), "steps": steps, "stopped_after": stop}
    Path("saved.toml").write_text(SAVED)
    figures["saved"] = {"json": json.loads(run("price", "saved.toml", "--json", "--out", "saved")[1])}
    figures["converge"] = {"json": json.loads(run("converge", "fixed-put.toml", "--json", "--levels", "3")[1])}
    Path("book.csv").write_text(BOOK)
    assert run("book", "book.csv", "--out", "whole.csv")[0] == 0
    assert run("book", "book.csv", "--out", "prices.csv", "--part", "1/2")[0] == 0
    for name, content in (("interface", interface()), ("figures", figures)):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(__file__).with_name(sl.__version__)
    folder.mkdir()
    with contextlib.chdir(folder):
        record()

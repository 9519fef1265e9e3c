"""The arguments of every command. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from collections.abc import Callable
from textwrap import dedent, indent

from .. import __version__

METHODS = ["auto", "vecchia", "exact", "local", "induced", "composite"]
SIMULATORS = {
    "borehole": 8,
    "piston": 7,
    "robot_arm": 8,
    "herbie": 2,
    "sir": 2,
    "xiong": 1,
    "gramacy_lee": 1,
    "damped_sine": 1,
    "sin_inverse": 2,
    "michalewicz": 10,
    "branin": 2,
    "ishigami": 3,
}
"""The number of inputs of each."""
_TABLE = "CSV, TSV, aligned text, gzip, Parquet, .npy or .xlsx; - for standard input"
_Command = Callable[[str, str, str], argparse.ArgumentParser]
_THREADS = "the number of threads (default: every core)"
_MODEL = "a model file; - for standard input"
_COLUMNS = "names, numbers from 1, a pattern such as 't_*' or a range such as t_1:t_50; repeat it or use commas"
_WRITTEN = "the table to write: .csv, .tsv, .csv.gz or .parquet (default: CSV on standard output)"


def _within(kind: type[float] | type[int], allowed: Callable[[float], bool], expected: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}; got {text!r}")

    return convert


_COUNT = _within(int, lambda value: value >= 1, "a whole number, at least 1")
_SEED = _within(int, lambda value: 0 <= value < 2**32, "a whole number from 0 to 4294967295")
_LEVEL = _within(float, lambda value: 0 < value < 1, "between 0 and 1, such as 0.95")
_SPREAD = _within(float, lambda value: 0 <= value < 1e150, "a number, not negative")


def _examples(text: str) -> str:
    return "examples:\n" + indent(dedent(text).strip(), "  ")


def _add_shared(parser: argparse.ArgumentParser, *, tables: bool, json: bool, seed: bool) -> None:
    if seed:
        parser.add_argument("--seed", type=_SEED, default=0, help="the seed for random choices (default: 0)")
    if json:
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
    if tables:
        parser.add_argument("--threads", type=_COUNT, metavar="N", help=_THREADS)
        group = parser.add_argument_group("reading the table")
        group.add_argument(
            "--drop-missing",
            action="store_true",
            help="drop rows with an empty, NA or NaN cell; a missing output is dropped from that output alone",
        )
        group.add_argument(
            "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or , (default: found)"
        )
        group.add_argument("--encoding", help="a legacy code page other than Windows-1252, such as cp1251")
        group.add_argument("--sheet", help="the sheet of an .xlsx file (default: the first with data)")


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="emulant",
        description="Turn a table of simulator runs into a fast predictor with error bars.",
        formatter_class=layout,
        epilog=_examples("""
            emulant simulate borehole -n 1000 -o runs.csv
            emulant fit runs.csv --target y -o model.emu
            emulant predict model.emu new.csv -o predictions.csv
            emulant validate model.emu --report report.html"""),
    )
    parser.add_argument("--version", action="version", version=f"emulant {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(
            name, help=summary, description=description, epilog=_examples(examples), formatter_class=layout
        )

    for add in _add_fit, _add_uses, _add_designs:
        add(command)
    return parser


def _add_fit(command: _Command) -> None:
    fit = command(
        "fit",
        "fit an emulator to a table of runs, and check it on held-out runs",
        """
        emulant fit runs.csv --target drag -o drag.emu
        emulant fit runs.xlsx --target lift --target drag --ignore run,notes -o wing.emu
        emulant fit runs.csv --target 'depth_*' -o flood.emu
        emulant fit runs.dat --target 4 --method vecchia --set smoothness=2.5 -o model.emu""",
    )
    fit.add_argument("runs", help=_TABLE)
    names = {"action": "append", "default": [], "metavar": "COLUMNS"}
    for flag, required, meaning in [
        ("--target", True, f"the outputs to predict: {_COLUMNS}"),
        ("--inputs", False, "the inputs (default: every other column)"),
        ("--ignore", False, "columns to leave out"),
        ("--categorical", False, "inputs whose numbers are only labels; a column of text is a category in any case"),
    ]:
        fit.add_argument(flag, required=required, help=meaning, **names)  # type: ignore[arg-type]
    fit.add_argument("-o", "--output", required=True, metavar="FILE", help="the model file to write")
    fit.add_argument(
        "--method", default="auto", choices=METHODS, help="the method (default: auto, which compares them)"
    )
    fit.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the method")
    fit.add_argument("--no-check", action="store_true", help="skip the extra fit that measures held-out error")
    _add_shared(fit, tables=True, json=True, seed=True)


def _add_uses(command: _Command) -> None:
    predict = command(
        "predict",
        "add predictions and error bars to a table of new inputs",
        """
        emulant predict drag.emu new.csv -o predictions.csv
        cat new.csv | emulant predict drag.emu - --level 0.99
        emulant predict drag.emu path.csv --samples 20""",
    )
    predict.add_argument("model", help=_MODEL)
    predict.add_argument("table", help=f"{_TABLE}; or a folder of Parquet files")
    predict.add_argument("--scheduler", metavar="ADDRESS", help="the Dask cluster on which to predict a folder")
    predict.add_argument("-o", "--output", metavar="FILE", help=_WRITTEN)
    predict.add_argument("--level", type=_LEVEL, default=0.95, help="the probability of the intervals (default: 0.95)")
    predict.add_argument("--samples", type=_COUNT, metavar="N", help="add N joint draws; reads the whole table at once")
    _add_shared(predict, tables=True, json=False, seed=True)

    validate = command(
        "validate",
        "measure a model's error on test runs, or on held-out runs of its own",
        """
        emulant validate drag.emu test.csv
        emulant validate drag.emu --report report.html""",
    )
    validate.add_argument("model", help=_MODEL)
    validate.add_argument("table", nargs="?", help=f"test runs, with inputs and outputs: {_TABLE}")
    validate.add_argument("--report", metavar="FILE", help="write a self-contained HTML page with plots")
    _add_shared(validate, tables=True, json=True, seed=False)

    info = command("info", "describe a model file", "emulant info drag.emu --json")
    info.add_argument("model", help=_MODEL)
    _add_shared(info, tables=False, json=True, seed=False)

    sensitivity = command(
        "sensitivity",
        "find which inputs matter, by their Sobol indices",
        """
        emulant sensitivity drag.emu
        emulant sensitivity drag.emu --bounds speed=10:20 --json""",
    )
    sensitivity.add_argument("model", help=_MODEL)
    sensitivity.add_argument(
        "-n", "--samples", type=_COUNT, default=8192, metavar="N", help="more narrows the intervals"
    )
    for each in validate, sensitivity:
        meaning = f"the outputs (default: all): {_COLUMNS}"
        each.add_argument("--target", action="append", default=[], metavar="COLUMNS", help=meaning)
    _add_bounds(sensitivity)
    _add_shared(sensitivity, tables=False, json=True, seed=True)


def _add_bounds(parser: argparse.ArgumentParser) -> None:
    meaning = (
        "an input's range, which :log or :int may follow; or its levels, as NAME=A,B,C; or one value. Repeat it for "
        "each (default: those of the model's runs)"
    )
    parser.add_argument("--bounds", action="append", default=[], metavar="NAME=LOW:HIGH", help=meaning)
    parser.add_argument("--threads", type=_COUNT, metavar="N", help=_THREADS)


def _add_designs(command: _Command) -> None:
    design = command(
        "design",
        "choose runs that fill the space: a first design, or more for a model",
        """
        emulant design --bounds speed=10:40 --bounds angle=-5:15 -n 50 -o first.csv
        emulant design --bounds dose=1e-3:10:log --bounds plies=2:8:int --bounds alloy=steel,brass -n 40
        emulant design drag.emu -n 200 -o second.csv""",
    )
    design.add_argument("model", nargs="?", help="a model whose runs to extend, densely along the inputs that matter")
    design.add_argument("-n", "--runs", type=_COUNT, required=True, metavar="N", help="the number of runs")
    suggest = command(
        "suggest",
        "choose the next runs to minimise, maximise or explore",
        """
        emulant suggest drag.emu -n 4 --goal minimize
        emulant suggest wing.emu --target lift --goal maximize --bounds angle=0:10""",
    )
    suggest.add_argument("model", help=_MODEL)
    suggest.add_argument("-n", "--runs", type=_COUNT, default=1, metavar="N", help="the number of runs (default: 1)")
    suggest.add_argument(
        "--goal", choices=["minimize", "maximize", "explore"], default="minimize", help="default: minimize"
    )
    suggest.add_argument("--target", help="the output to go by, if the model has several")
    for each in design, suggest:
        each.add_argument("-o", "--output", metavar="FILE", help=_WRITTEN)
        _add_bounds(each)
        _add_shared(each, tables=False, json=False, seed=True)

    simulate = command(
        "simulate",
        "write runs of a test function, at a Latin hypercube of the unit cube",
        """
        emulant simulate borehole -n 1000 -o runs.csv
        emulant simulate sir -n 500 --replicates 10""",
    )
    simulate.add_argument("simulator", choices=SIMULATORS, metavar="SIMULATOR", help=", ".join(SIMULATORS))
    simulate.add_argument(
        "-n", "--runs", type=_COUNT, default=1000, metavar="N", help="distinct inputs (default: 1000)"
    )
    simulate.add_argument("--replicates", type=_COUNT, default=1, metavar="N", help="runs at each (default: 1)")
    simulate.add_argument("--noise", type=_SPREAD, default=0.0, metavar="STD", help="add normal noise of this size")
    simulate.add_argument("-o", "--output", metavar="FILE", help=_WRITTEN)
    _add_shared(simulate, tables=False, json=False, seed=True)

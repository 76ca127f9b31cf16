"""The command line's arguments and exit status. It imports nothing heavy, so that --help is instant."""

import argparse
import os
import sys

from .. import __version__

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nbminimax",
        description="Solve large sparse minimax and l1 problems.",
        epilog="Exit status: 0 solved, 1 not solved, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve one problem of a collection")
    solve.add_argument("problem", help="collection and number, such as test14:4")
    bench = commands.add_parser("bench", help="solve every problem of a collection")
    bench.add_argument("collection", help="test14, test15, or a collection in the --fortran files")
    run = commands.add_parser(
        "run",
        help="run a Fortran main program that calls PMAXU, PMINL or another of the old solvers",
        epilog="Arguments after -- go to the program.",
    )
    run.add_argument("files", nargs="+", metavar="FILE", help="the driver, and the files that it needs")
    tables = commands.add_parser("tables", help="measure the published tables of methods")

    for command in (solve, bench, run):
        command.add_argument(
            "--method", default="primal-dual", help="a method, or a label such as P1-VM (default: %(default)s)"
        )
    for command in (solve, bench):
        command.add_argument("-n", type=int, default=200, help="the number of variables (default: %(default)s)")
        command.add_argument(
            "--objective",
            help="max, max_abs, sum_abs, sum, sum_squares, sum_pos or sum_pos_squares (default: the collection's own)",
        )
        command.add_argument("--hessian", default="auto", help="auto, exact, differences or quasi-newton")
        command.add_argument(
            "--fortran",
            nargs="*",
            metavar="FILE",
            help="take the collection from these files, or from the shipped ones",
        )
        command.add_argument(
            "--tol", type=float, default=1e-9, help="the relative accuracy wanted in F (default: %(default)s)"
        )
        command.add_argument("--max-iter", type=int, metavar="N")
        command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
        command.add_argument("--threads", type=int, metavar="N")
        command.add_argument(
            "--starts", type=int, default=1, metavar="N", help="keep the best of N seeded starts around x0"
        )
        command.add_argument("--seed", type=int, default=0, help="for those starts")
        command.add_argument("--json", action="store_true", help="print JSON")
    solve.add_argument("-v", "--verbose", action="count", default=0, help="show progress; twice, every iteration")
    solve.add_argument("--plot", metavar="FILE", help="draw convergence, element values, sparsity and fill")
    bench.add_argument("--plot", metavar="FILE", help="draw the convergence of all problems")
    formats = tables.add_mutually_exclusive_group()
    for name in ("json", "markdown", "latex"):
        formats.add_argument(
            f"--{name}", dest="format", action="store_const", const=name, help=f"print {name} instead of text"
        )
    tables.add_argument("--rows", nargs="+", metavar="LABEL", help="only these methods")
    tables.add_argument("--plot", metavar="FILE", help="draw performance profiles")
    return parser


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    end = words.index("--") if words[:1] == ["run"] and "--" in words[2:] else len(words)
    arguments = _parser().parse_args(words[:end], argparse.Namespace(words=words[end + 1 :]))
    try:
        from . import commands

        return SOLVED if getattr(commands, arguments.command)(arguments) else NOT_SOLVED
    except KeyboardInterrupt:
        print("nbminimax: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NOT_SOLVED
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        print(f"nbminimax: {error}", file=sys.stderr)
        return BAD_INPUT

"""The assign command."""

from argparse import Namespace

from .. import assignment
from ..extras import require
from ..files.results.atomic import holds_something, replacing
from ..files.results.export import is_table_of, write_table
from .inputs import data_of, options_of, per_cell_options
from .known import names_of
from .outputs import check_outputs, save_somewhere
from .report import show


def assign(arguments: Namespace) -> None:
    """Find which of many known components each sample holds, and how much of each."""
    if not arguments.known:
        raise ValueError("assign needs the components. Give --known MODE=FILE.")
    require("pandas", "tables")
    output = arguments.output
    table = output if output and not output.lower().endswith(".npz") else None
    arguments.output = None if table else output
    check_outputs(arguments, table=table)
    options = options_of(arguments)
    known, _ = options.pop("init"), options.pop("fixed")
    if table and holds_something(table) and not is_table_of(table, names_of(*known.values())):
        raise ValueError(
            f"--output {table} exists and holds no earlier amounts of these components, so it is "
            "left as it is. Choose another path, or move that file."
        )
    with data_of(arguments) as x:
        options |= per_cell_options(arguments, x)
        fit = assignment.assign(x, known, min_explained=arguments.min_explained, **options)
    amounts = fit.amounts(next(k for k, fixed in enumerate(fit._fixed) if not fixed.any()))
    if table:
        with replacing(table) as stream:
            write_table(amounts, stream, amounts.index.name)
    elif output:
        save_somewhere(fit, output)
    if arguments.json:
        names = {"samples": list(map(str, amounts.index)), "components": fit.component_names}
        show(names | {"amounts": amounts.to_numpy().tolist(), "loss": fit.loss}, as_json=True)
    elif not output:
        print(amounts.loc[:, amounts.any()].to_string(float_format="{:.4g}".format))

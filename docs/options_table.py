"""An MkDocs hook that writes the table of options from their one declaration."""

from betatensor.options import OPTIONS


def on_page_markdown(markdown, **_):
    rows = [f"| `{name}` | `{o.default!r}` | {o.summary} |" for name, o in OPTIONS.items()]
    table = "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])
    return markdown.replace("<!-- options -->", table)

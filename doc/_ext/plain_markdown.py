"""The pages are plain Markdown, which GitHub can show. This adds what only Sphinx needs, as each page is read."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}

SAMPLE = re.compile(r"^```python\n(.*?)\n```$", re.MULTILINE | re.DOTALL)
CHECK = re.compile(r"^<!-- check\n(.*?)\n-->$", re.MULTILINE | re.DOTALL)
"""Code that holds the text to its claims. It runs in the build, and no reader sees it."""

ONLY_ON_GITHUB = re.compile(r"^<!-- on GitHub -->\n.*?\n<!-- end -->$", re.MULTILINE | re.DOTALL)
"""What stands in for the outputs where the page is not run."""


def with_toctrees(index):
    """Return the front page with a section of the sidebar for each heading, of the pages that are listed under it."""
    for section in index.split("\n## ")[1:]:
        if pages := re.findall(r"^- \*\*\[.*?\]\((\w+)\.(?:md|rst)\)", section, re.MULTILINE):
            index += (
                f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n" + "\n".join(pages) + "\n```\n"
            )
    return index


def with_links(api):
    """Return the overview of the API with the names in each table's first column linked to their docstrings."""
    lines, module, owner = [], "", ""
    for line in api.splitlines():
        if heading := re.match(r"## `([\w.]+)`", line):
            module = owner = heading[1]
        elif header := re.match(r"\| (name|keyword|member)(?: of `(\w+)`)? \|", line):
            owner = {"name": module, "member": f"{module}.{header[2]}", "keyword": ""}[header[1]]
        elif owner and line.startswith("| `"):
            names, rest = line.split(" | ", 1)
            line = re.sub(r"`(([\w.]+)[^`]*)`", rf"{{py:obj}}`\1 <{owner}.\2>`", names) + " | " + rest
        lines.append(line)
    return "\n".join(lines) + "\n"


def notebook(page):
    """Return the page as a notebook. Links to other pages would lead nowhere from it, so only their text stays."""
    text = re.sub(r"\[([^\]]+)\]\((?!http)[^)]+\)", r"\1", CHECK.sub("", page))
    parts = [part.strip() for part in SAMPLE.split(text)]
    cells = [(new_code_cell if index % 2 else new_markdown_cell)(part) for index, part in enumerate(parts) if part]
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def executable(page, download):
    """Return the page in the form that MyST-NB runs, with a link to the file `download` under its title."""
    page = SAMPLE.sub(r"```{code-cell} ipython3\n\1\n```", page)
    page = CHECK.sub(r"```{code-cell} ipython3\n:tags: [remove-cell]\n\1\n```", page)
    title, body = page.split("\n", 1)
    link = f'<p><a class="notebook" href="{download}" download>Download as a Jupyter notebook</a></p>'
    return f"---\nfile_format: mystnb\nkernelspec: {KERNEL}\n---\n{title}\n\n{link}\n{body}"


def convert(app, name, source):
    if name == "index":
        source[0] = with_toctrees(source[0])
    elif name == "api":
        source[0] = with_links(source[0])
    elif name == "tutorial":
        page = ONLY_ON_GITHUB.sub("", source[0])
        nbformat.write(notebook(page), Path(app.outdir, "tutorial.ipynb"))
        source[0] = executable(page, "tutorial.ipynb")


def setup(app):
    app.connect("source-read", convert)
    return {"parallel_read_safe": True}

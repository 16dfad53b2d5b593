"""MkDocs hooks that fill the site from the source: the README, the examples, the commands and the public names."""

import os
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import robofot
from robofot.cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
MOST_USED = ("load", "Trajectory", "MotionFOT", "augment", "make_playable", "save", "Policy")


def _commands() -> str:
    os.environ["COLUMNS"] = "88"
    parser = build_parser()
    commands = next(action.choices for action in parser._actions if isinstance(action.choices, dict))
    return "".join(f"\n## {name}\n\n```text\n{command.format_help()}```\n" for name, command in commands.items())


def _public_names() -> str:
    return "".join(f"\n::: robofot.{name}\n" for name in dict.fromkeys([*MOST_USED, *robofot.__all__]))


def _with_examples(page: str) -> str:
    """Its links lead to the files in a checkout, and to their listings in the site."""
    for path in sorted((ROOT / "examples").glob("[0-9]*")):
        page = page.replace(f"(../examples/{path.name})", f"(#{path.stem})")
        page += f"\n## {path.name} {{#{path.stem}}}\n\n```{path.suffix[1:]}\n{path.read_text()}```\n"
    return page


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "examples.md":
        return _with_examples(markdown)
    generated = {"commands.md": _commands, "api.md": _public_names}.get(page.file.src_uri)
    return markdown + generated() if generated else markdown

"""Runs a study's worked example from the package, or copies its files out to be edited."""

import shlex
import shutil
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec import Struct
from typer.core import TyperCommand

from kerbwatch.cli._output import note
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import read_toml, suggestion
from kerbwatch.studies.data import study_file

# Declared for --help alone: they are taken from the arguments before those are parsed.
EXAMPLE_OPTIONS = {
    name: (Annotated[str | None, typer.Option(metavar=metavar, help=text)], None)
    for name, metavar, text in (
        ("example", "[NAME]", "Run a worked example; `--example list` names them."),
        ("copy_to", "FOLDER", "Copy the example's files there, instead of running it."),
    )
}


class Example(Struct):
    about: str
    arguments: list[str]
    files: list[str]


def examples_of(words: str) -> dict[str, Example]:
    index = study_file("examples") / f"{words.replace(' ', '-')}.toml"
    return read_toml(index, dict[str, Example])


def command_with_examples(words: str) -> type[TyperCommand]:
    class Command(TyperCommand):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            return super().parse_args(ctx, _expand(words, list(args)))

    return Command


def _take(arguments: list[str], flag: str) -> str | None:
    """Removes the option. Gives its value, which may be empty, or None if it is absent."""
    for at, argument in enumerate(arguments):
        name, equals, value = argument.partition("=")
        if name == flag:
            del arguments[at]
            follows = not equals and at < len(arguments) and not arguments[at].startswith("-")
            return arguments.pop(at) if follows else value
    return None


def _expand(words: str, arguments: list[str]) -> list[str]:
    name, folder = _take(arguments, "--example"), _take(arguments, "--copy-to")
    if name is None and folder is None:
        return arguments
    examples = examples_of(words)
    name = name or next(iter(examples))
    if name == "list":
        print(*(f"{key}: {example.about}" for key, example in examples.items()), sep="\n")
        raise typer.Exit
    if name not in examples:
        raise KerbwatchError(f"{words} has no example {name!r}; {suggestion(name, examples)}")
    example = examples[name]
    if folder is None:
        note(f"Example {name}: {example.about}")
        return [*_placed(example, study_file("examples").parent), *arguments]
    _copy(example, Path(folder))
    print(f"kerbwatch {words} {shlex.join(_placed(example, Path(folder)))}")
    raise typer.Exit


def _placed(example: Example, folder: Path) -> list[str]:
    return [str(folder / word) if word in example.files else word for word in example.arguments]


def _copy(example: Example, folder: Path) -> None:
    for name in example.files:
        target = folder / name
        if target.exists() and target.read_bytes() != study_file(name).read_bytes():
            raise KerbwatchError(f"{target}: is there already and differs; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name in example.files:
        shutil.copyfile(study_file(name), folder / name)
    note(f"Copied {', '.join(example.files)} to {folder}. Run it with:")
